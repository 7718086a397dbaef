// The real engine on simulated disks, with a client that checks every answer against the model.
// The engine's memory and each request's wait are bounded throughout.
#pragma once

#include <deque>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "lib/array/offline.h"
#include "lib/jobs/engine.h"
#include "lib/store/areas.h"
#include "tests/sim/model.h"
#include "tests/sim/sim_disk.h"
#include "tests/sim/sim_loop.h"

namespace weft::sim {

struct Blueprint {
  std::string code = "raid6";
  u32 width = 4;
  std::string layout = "pddl";
  u32 members = 4;
  u32 spares = 0;
  u32 lanes = 1;
  u32 tile = 1;

  [[nodiscard]] Result<Geometry> geometry() const;
  [[nodiscard]] std::string text() const;
};

// Which media say that they are hard disks.
enum class Rotation : u8 { kNone, kEveryOther, kAll };

enum class Crash : u8 { kKill, kPowerCut };

class World final : public Host {
 public:
  explicit World(u64 seed);
  ~World() override;

  // Mostly format 2, in segments so short that a small array has many.
  void choose_format();
  // The array has about `blocks` and leaves `gap` of its ring empty.
  Task<> create(const Geometry& geometry, u64 blocks, u64 gap = 0, u64 extra_journal = 0);
  // With the dimensions of real members. Recovery reads all of a journal whose end mark is damaged,
  // so a run with many faults does better with a short one.
  Task<> create_real(const Geometry& geometry, u64 member_size, bool short_journal = false);
  Medium& add_medium(u64 size);
  // As its label gives them, or else as they would be on a new member.
  [[nodiscard]] Areas areas_of(const Medium& medium) const;
  DiskPtr open_disk(Medium& medium);
  Medium& medium_at(const std::string& path);

  // Opens the array on the media that are plugged in.
  Task<Status> start(bool read_only = false, bool force = false);
  // Also disposes of an engine that has crashed.
  Task<Status> stop();
  // From this instant, nothing that the engine does or says counts.
  void crash(Crash kind);
  void crash_after(u64 commands, Crash kind) { planned_crash_ = {commands_ + commands, kind}; }
  void cancel_crash() { planned_crash_.reset(); }
  // A power cut that cannot be cancelled or put off, for work that is too long to simulate. It
  // comes sooner if the engine computes for long without a command.
  void halt_after(u64 commands);
  [[nodiscard]] bool halted() const { return halted_; }
  [[nodiscard]] bool crashed() const { return crashed_; }
  // What the next start will find, after a crash.
  Bytes memory_left();

  struct Snapshot {
    Model model;
    std::vector<Image> images{};
  };
  [[nodiscard]] Snapshot snapshot() const;
  void restore(const Snapshot& snapshot);

  // Each reports a wrong answer, and an error unless errors are expected.
  Task<Status> read(Sectors sectors);
  Task<Status> write(Sectors sectors, bool fua = false);
  Task<Status> zero(Sectors sectors, bool fua = false);
  Task<Status> flush();
  Task<> check_extents(Sectors sectors);
  // Reads all that was ever written. After a start, `settle` holds the array to what it answers.
  Task<> verify(bool settle = false);
  Task<> wait_for_jobs();
  [[nodiscard]] Sectors everything() const { return {0, engine->device().size() / kSectorSize}; }

  // Records a broken promise.
  void fault(const std::string& what);
  void expect(const Status& status, const std::string& what);
  void trace(const std::string& what) const;
  [[nodiscard]] const std::string& first_fault() const { return first_fault_; }

  Task<std::vector<DiskPtr>> find_members(std::vector<std::string> held,
                                          std::vector<std::string> last_seen) override;
  LastingMemory& memory() override;
  void notify(const Event& event) override;

  SimLoop loop;
  Random random;
  Rotation rotation;  // For media that are added. At first it follows from the seed.
  u32 format = 1;     // These two are for the array that is created.
  Segmenting segmenting;
  std::deque<Medium> media;
  Model model;
  Settings settings;
  LastUse last_use;  // What the next start remembers.
  std::unique_ptr<Engine> engine;
  std::vector<Event> events;
  u64 journal_blocks = 0;
  u64 most_commands = ~u64{0};
  // What the engine may hold beyond its cache size. The rest of promise 6 is the daemon's.
  u64 memory_allowance = 48 * kMiB;
  // How long a request may take. By default it may sit out a suspension and a spell of read errors,
  // of `member_timeout` each, and has five seconds for its work.
  std::optional<Duration> longest_wait;
  bool errors_expected = false;
  bool losses_expected = false;  // Reads may fail, though never lie.

 private:
  class Memory;

  std::vector<DiskPtr> add_members(const Geometry& geometry, u64 size);
  [[nodiscard]] Areas new_areas(u64 size) const;
  [[nodiscard]] Dimensions dimensions_of(u64 ring, u64 blocks) const;
  Task<Status> read_and_check(Sectors sectors, bool settle);
  Task<Status> change(Sectors sectors, u64 value, bool fua);
  void halt();
  void check_memory();
  // At the end of each request.
  void check_bounds(const char* request, Instant began);

  std::unique_ptr<Memory> memory_;
  std::unique_ptr<Memory> next_memory_;  // What a crash left.
  std::optional<std::pair<u64, Crash>> planned_crash_;
  bool crashed_ = false;
  Instant crashed_at_{};
  // The largest since the start, as `settings` runs ahead of the engine. 0 while none runs.
  u64 cache_size_ = 0;
  bool lost_power_ = false;  // Since what the array holds was last settled.
  u64 commands_ = 0;
  u64 halt_at_ = ~u64{0};
  u64 busy_turns_ = 0;  // Since the last command.
  bool halted_ = false;
  u64 last_value_ = 0;
  std::string first_fault_;
};

// From WEFT_SEEDS and WEFT_SEED.
inline constexpr u64 kUsualSeeds = 2000;
u64 seeds_wanted();
u64 first_seed();

// Runs `scenario` on a new world and returns its first fault, if any.
std::string simulate(u64 seed, const std::function<Task<>(World&)>& scenario, u32 format = 1);

}  // namespace weft::sim
