// Clients that read, write, trim and flush at random, side by side, in a few busy places.
#pragma once

#include <list>

#include "tests/sim/world.h"

namespace weft::sim {

class Clients {
 public:
  static constexpr u64 kDeepestQueue = 256;

  // How often each really happened.
  struct Counts {
    u64 overlaps = 0;
    u64 full_queues = 0;
    u64 trim_floods = 0;
    u64 degraded_read_floods = 0;
  };

  explicit Clients(World& world) : world_(world) {}

  // Each stops after some requests, or at a crash. They keep below `limit`.
  void start(u64 limit);
  // Scatters data near one of the places, and then fills a deep queue with requests for it.
  void flood(u64 limit);
  // Writes a long run in order, more than once, so that it overwrites.
  void stream(u64 limit);
  Task<> join() { return running_.join(); }
  [[nodiscard]] const Counts& counts() const { return counts_; }

  bool may_overlap = false;  // In a flood they always may.

 private:
  enum class Kind : u8 { kStatus, kTrim, kRead, kFlush, kWrite };

  void choose_places(u64 limit);
  Kind choose_kind();
  Sectors choose(bool huge);
  Sectors choose_within(Sectors field, u64 longest);
  [[nodiscard]] bool is_busy(Sectors sectors) const;

  Task<> run(u64 requests);
  Task<> run_flood();
  Task<> run_stream();
  Task<> scatter(Sectors field, u64 stride);
  Task<> request(Sectors sectors, Kind kind);

  World& world_;
  Group running_;
  u64 limit_ = 0;
  std::vector<u64> places_;
  std::list<Sectors> busy_;
  Counts counts_;
};

}  // namespace weft::sim
