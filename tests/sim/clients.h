// Clients that read, write, trim and flush at random, side by side, in a few busy places.
#pragma once

#include <list>

#include "tests/sim/world.h"

namespace weft::sim {

class Clients {
 public:
  explicit Clients(World& world) : world_(world) {}

  // Each stops after some requests, or at a crash. They keep below `limit`.
  void start(u64 limit);
  Task<> join() { return running_.join(); }

 private:
  Task<> run(u64 requests);
  Task<> request(Sectors sectors, u64 kind);
  Sectors choose(bool huge);

  World& world_;
  Group running_;
  u64 limit_ = 0;
  std::vector<u64> places_;
  std::list<Sectors> busy_;
};

}  // namespace weft::sim
