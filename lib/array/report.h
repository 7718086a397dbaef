// What an array tells the outside about itself.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "lib/base/units.h"
#include "lib/io/disk_identity.h"
#include "lib/model/geometry.h"
#include "lib/store/traffic.h"

namespace weft {

enum class Health : u8 { kHealthy, kSpared, kDegraded, kFailed };

enum class MemberState : u8 {
  kActive,
  kCatchingUp,  // Back after missing writes.
  kJoining,     // A replacement that is not yet whole.
  kAbsent,      // Not found, or its connection is lost. It is taken back when it turns up.
  kFailed,      // It failed a write or was failed by hand. Only `online` takes it back.
};

struct ErrorCounts {
  u64 read = 0;
  u64 write = 0;
  u64 checksum = 0;
};

struct MemberReport {
  Slot slot{};         // A replacement shares it with the member that it replaces.
  std::string path{};  // Where it is, or was last seen.
  std::string uuid{};
  MemberState state = MemberState::kActive;
  bool spared = false;   // Its contents lie in spare space.
  bool slow = false;     // Reads go round it.
  bool leaving = false;  // The running migration removes it.
  u64 size = 0;
  ErrorCounts errors{};
  Traffic traffic{};           // Since the array started.
  bool damaged_table = false;  // It counts as missing until its checksums are repaired.
  DiskIdentity disk{};         // Of the disk that it is on, or was last seen on.
  bool offline = false;        // It is absent by the operator's choice, until `online`.
  bool unreadable = false;     // It counts as missing: some of it cannot be read, or it is silent.
  bool failing = false;        // It is past a threshold, and is drained where there is room.
  bool draining = false;       // It still serves, while it is copied into spare space.
  bool due = false;            // The settings say that another disk should take its place now.
  std::optional<bool> rotating{};  // What its disk says, if that is at hand.
};

enum class JobKind : u8 { kRebuild, kReplace, kCatchUp, kScrub, kMigrate, kUpgrade };

struct JobReport {
  JobKind kind = JobKind::kRebuild;
  u64 done_bytes = 0;  // Of the array's addresses; free space passes quickly.
  u64 total_bytes = 0;
  double bytes_per_second = 0;  // Of real work, as job-rate counts it.
  bool paused = false;
  std::optional<Duration> time_left{};  // At the pace at which `done_bytes` has lately grown.
};

struct JobOutcome {
  JobKind kind = JobKind::kRebuild;
  std::string failure{};  // Empty if it ran to its end.
  u64 damaged_blocks = 0;
  u64 repaired_blocks = 0;
  u64 lost_blocks = 0;
};

struct ScrubReport {
  u64 time = 0;  // When it ended, in seconds since 1970.
  bool check_only = false;
  u64 damaged_blocks = 0;
  u64 repaired_blocks = 0;
  u64 lost_blocks = 0;
};

struct Range {
  u64 offset = 0;
  u64 length = 0;
  bool operator==(const Range&) const = default;
};

struct Report {
  std::string name;
  std::string uuid{};
  u64 size = 0;
  Geometry geometry{};
  std::optional<Geometry> next_geometry{};  // While it migrates.
  Health health = Health::kHealthy;
  std::string trouble{};  // Why I/O is held or refused; empty while it is served.
  u32 failures_tolerated = 0;
  std::optional<u32> domains_tolerated{};
  u32 spares_free = 0;
  std::vector<MemberReport> members{};
  std::vector<Range> lost{};
  std::optional<JobReport> job{};        // Running, paused or about to run.
  std::optional<Duration> rebuild_in{};  // A rebuild is due when an absent member's delay ends.
  std::optional<JobOutcome> last_job{};
  Traffic client{};
  u64 dirty_bytes = 0;
  u64 full_journals = 0;  // Checkpoints that writes had to wait for, since the array started.
  u64 xor_bytes = 0;      // Operands and results of all arithmetic since the array started.
  u64 activation = 0;     // Random for each writable start.
  std::vector<std::string> warnings{};      // Sentences, each with its remedy.
  u64 activated_after = 0;                  // The last checkpoint before that start.
  std::optional<ScrubReport> last_scrub{};  // The last that ran to its end.
  std::optional<u64> used{};  // Bytes allocated, as last counted. See Engine::count_space().
  bool cancelling = false;    // The migration is on its way back to `next_geometry`.
  u32 format = 1;             // On the members.
  // Since the array started: overwrites of a stripe that went to free places and so were written
  // once, and blocks that a flush made durable in the intent log.
  u64 moved_stripes = 0;
  u64 logged_blocks = 0;
};

struct Location {
  struct Place {
    Slot slot;
    std::string path;
    MemberOffset offset;
    bool parity = false;
    MemberBlock block{};   // In the member's data area, wherever that part of it lies.
    bool guessed = false;  // The member is out, or the page that would tell is not in memory.
  };
  Place place;                // Of the byte; for a code with no plain data, of the first share.
  std::vector<Place> stripe;  // The same byte of each element of the stripe.
};

struct Event {
  u64 time = 0;  // Seconds since 1970.
  // started, stopped, recovered, member-failed, member-absent, member-returned, member-slow,
  // job-started, job-done, job-failed, blocks-repaired, blocks-lost, spares-used-up, suspended,
  // resumed, disk-ignored, member-offline, member-unreadable, member-failing, shared-fault
  std::string kind{};
  std::string member{};  // A path, if it concerns one.
  std::string text;
  DiskIdentity disk{};  // Of that member.
  std::optional<Slot> slot{};
};

const char* name_of(Health health);
const char* name_of(MemberState state);
const char* name_of(JobKind kind);

}  // namespace weft
