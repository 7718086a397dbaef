// The real engine on models of hard disks, on the simulator's clock.
//
// To fill whole disks would take hours, so a member has a small data area, which the model places
// on a platter of full size: in one piece at its middle, or scattered evenly over it in bands.
#pragma once

#include <deque>
#include <functional>

#include "lib/runtime/buffer.h"
#include "tests/sim/world.h"
#include "tools/bench/shelf/drive_spec.h"

namespace weft::sim {

// What all drives have done. Commands are reads and writes.
struct Tally {
  u64 commands = 0;
  u64 data_commands = 0;  // Without the journal, checksum pages and labels.
  Duration busy{};
  Instant data_done{};  // When the last data command was answered, and flushed.
};

struct RigSpec {
  DriveSpec drive;
  Geometry geometry;
  u64 data = 0;  // Bytes of each member, as is the journal.
  u64 journal = 0;
  Settings settings{};
};

// Clients that each make one aligned random access after another. Writes are FUA.
struct Load {
  bool write = false;
  u64 length = 0;
  u32 clients = 0;
  u32 accesses = 0;  // Measured, after one for each client.
};

class Drive;

// An array whose every read is checked. Any error ends the program.
class Rig {
 public:
  // Runs `experiment` on a new, empty array.
  static void run(const RigSpec& spec, const std::function<Task<>(Rig&)>& experiment);
  Rig(const RigSpec& spec, World& world);
  ~Rig();

  [[nodiscard]] Engine& engine() const { return *world_.engine; }
  [[nodiscard]] u64 size() const { return engine().device().size(); }

  // Whole blocks, up to 1 MiB.
  Task<> read(u64 offset, u64 length);
  Task<> write(u64 offset, u64 length, bool fua);
  Task<> flush() const;

  // Reads, or writes and flushes, the whole array in order. Returns the time taken.
  Task<Duration> stream(bool writing);
  // Returns the mean response time.
  Task<Duration> apply(Load load);
  Task<> fail(u32 slot) const;
  // Returns the time until the last block was in spare space.
  Task<Duration> rebuild();
  Task<> resize_cache(u64 bytes);

  Tally tally;
  bool scattered = true;

 private:
  struct Trial;

  Task<> conduct(const std::function<Task<>(Rig&)>& experiment);
  Task<> run_client(Trial& trial);
  [[nodiscard]] ConstBytes contents(u64 offset, u64 length) const;

  RigSpec spec_;
  World& world_;
  std::vector<std::shared_ptr<Drive>> drives_;
  Buffer pattern_;  // Every stripe holds the same, so the simulated disks take little memory.
};

// Prints the error and exits.
void require(const Status& status);

}  // namespace weft::sim
