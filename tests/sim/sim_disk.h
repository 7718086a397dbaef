// Simulated disks. They complete commands out of order and hold writes until they are flushed;
// at a cut, each unflushed sector keeps any of the contents that it has had since.
#pragma once

#include <array>
#include <functional>
#include <memory>
#include <set>
#include <vector>

#include "lib/base/random.h"
#include "lib/io/disk.h"
#include "lib/runtime/loop.h"
#include "lib/store/traffic.h"
#include "tests/sim/meter.h"

namespace weft::sim {

using BlockData = std::array<u8, kBlockSize>;

// What a medium holds. A copy is cheap, and is an image of the disk.
class Image {
 public:
  void read(u64 block, u8* into) const;
  // Whether it takes up space: it has been written, and not discarded since.
  [[nodiscard]] bool written(u64 block) const;
  void write(u64 block, const u8* contents, u64 command);
  // Like a write of garbage.
  void discard(u64 block, u64 command);
  // Makes durable what these commands wrote.
  void flush(const std::set<u64>& commands);
  void cut(Random& random);
  // Changes one bit, durably.
  void rot(u64 block, Random& random);
  // Saves memory where most blocks are alike.
  void share_equal_blocks() { sharing_ = true; }
  [[nodiscard]] std::vector<u64> written_blocks() const;

 private:
  using Contents = std::shared_ptr<const BlockData>;
  struct Version {
    u64 command = 0;
    Contents contents;
  };

  bool sharing_ = false;
  UncountedMap<Contents> shared_;  // By hash.
  UncountedMap<Contents> durable_;
  UncountedMap<UncountedVector<Version>> unflushed_;  // Oldest first.
};

// One in so many; 0 for never.
struct Faults {
  u32 read_error = 0;
  u32 write_error = 0;
  u32 flush_error = 0;
  u32 dropped_write = 0;
  u32 misdirected_write = 0;
  std::pair<u64, u64> unreadable{};  // Reads fail from the first block up to the second.
  bool full = false;                 // Writes to blocks never written fail for lack of space.
  u32 discard_error = 0;
};

// Which commands get no answer. The disk that is open on the medium times out.
enum class Hang : u8 { kNone, kWrites, kAll };

struct Medium {
  std::string path;
  u64 size = 0;
  std::string serial{};  // Empty for a disk that has none.
  Image image{};
  Faults faults{};
  std::set<u64> bad_blocks{};  // Unreadable until they are rewritten.
  bool plugged = true;
  bool shrunk = false;               // Only then may a read go beyond its end.
  bool in_memory = false;            // It takes commands together.
  bool rotating = false;             // It says so.
  u64 connection = 0;                // Disks opened before it last changed are gone.
  std::set<u64> landed_writes{};     // Not yet completed.
  std::set<u64> completed_writes{};  // Not yet flushed.
  Traffic traffic{};
  u64 digest = 0;  // Of every command so far: its time, its place and what it wrote.
  // When a command submitted now would be done. By default, after a random short time.
  std::function<Duration(MemberOffset, u64 length)> service_time{};
  Duration read_delay{};  // Added to that.
  Duration write_delay{};
  Hang hang = Hang::kNone;
  // Writes that timed out, by first block. A local disk cannot be opened until they have landed.
  std::vector<std::pair<u64, UncountedVector<BlockData>>> late_writes{};
  bool remote = false;
  bool can_discard = true;
  u64 discards = 0;  // Commands, refused ones too. They are not in `traffic`.
  Duration discard_delay{};

  [[nodiscard]] bool can_be_opened() const { return plugged && (remote || late_writes.empty()); }
  // In any order.
  void land_late_writes(Random& random);

  // The disks that are open on it fail. Without power, it also loses what it had not flushed.
  void disconnect(Random& random, bool loses_power);
};

class SimDisk final : public Disk {
 public:
  // `on_command` runs before each command takes effect, and may disconnect the medium.
  SimDisk(Medium& medium, Random& random, std::function<void()> on_command, const Duration& timeout)
      : medium_(medium),
        random_(random),
        on_command_(std::move(on_command)),
        timeout_(timeout),
        connection_(medium.connection) {}

  [[nodiscard]] const std::string& path() const override { return medium_.path; }
  [[nodiscard]] u64 size() const override { return medium_.size; }
  [[nodiscard]] DiskIdentity identity() const override {
    return {.serial = medium_.serial, .hardware_id = medium_.serial};
  }
  [[nodiscard]] Status check_presence() override { return connected(); }
  Task<Status> readv(MemberOffset offset, std::span<const iovec> parts) override;
  Task<Status> writev(MemberOffset offset, std::span<const iovec> parts) override;
  Task<Status> flush() override;
  [[nodiscard]] bool can_discard() const override { return medium_.can_discard; }
  Task<Status> discard(MemberOffset offset, u64 length) override;
  [[nodiscard]] bool rotating() const override { return medium_.rotating; }
  [[nodiscard]] bool in_memory() const override { return medium_.in_memory; }
  Task<> try_together(std::span<Command> commands, std::function<void(size_t)> then) override;

 private:
  Task<Status> begin(MemberOffset offset, u64 length, u32 error_rate, bool write);
  Task<> wait_while_hung(bool write);
  [[nodiscard]] Status connected() const;
  bool happens(u32 rate) { return rate != 0 && random_.one_in(rate); }

  Medium& medium_;
  Random& random_;
  std::function<void()> on_command_;
  const Duration& timeout_;
  u64 connection_;
  bool timed_out_ = false;
};

}  // namespace weft::sim
