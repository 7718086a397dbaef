// What weft and weftd say to each other over the control socket: one command, then one reply.
//
// Each is four bytes of length, little-endian, and a body in the encoding of lib/base/codec.h, so
// that paths pass as the bytes they are. It is private to the two programs; scripts use --json.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "lib/admin/config.h"
#include "lib/admin/standby_report.h"
#include "lib/array/report.h"
#include "lib/jobs/engine.h"

namespace weft {

inline constexpr size_t kLengthBytes = 4;
inline constexpr size_t kMaxCommandBytes = 2 * kMiB;
inline constexpr size_t kMaxReplyBytes = 64 * kMiB;

enum class Verb : u8 {
  // These two, and their replies, pass between any two versions, so that a new weft can stop an
  // old weftd.
  kPing,
  kStop,

  kStatus,
  kLocate,
  kSet,
  kReload,
  kFail,
  kFailReplacement,
  kOnline,
  kReplace,
  kRebuild,
  kScrub,
  kCancelScrub,
  kMigrate,
  kPause,
  kResume,
  kAttach,
  kDetach,
  kSaveEvents,
  kTestEvent,

  // Release 1.0.0 lacks these.
  kWriteOff,
  kOffline,
  kClear,
  kClearAll,
  kCancelMigration,
  kAddStandby,
  kRemoveStandby,  // `path` is the disk's id.
  kUpgrade,        // With `check_only`, it only tells what it would do.
};

struct MigrationOrder {
  // A present member by its UUID, since slots may be renumbered meanwhile, or else a new one.
  struct MemberRef {
    std::string uuid{};
    std::string path{};
  };
  Geometry geometry;
  std::vector<MemberRef> members{};
  std::optional<u64> size;
  bool keep_size = false;
  bool dry_run = false;
};

struct ControlCommand {
  Verb verb = Verb::kPing;
  Slot slot{};
  ArrayOffset offset{};
  std::string path{};
  std::string driver{};  // As the attach setting takes it.
  bool force = false;
  bool check_only = false;
  std::vector<KeyValue> assignments{};
  std::optional<MigrationOrder> migration{};
};

// A slot may pass to another member while a command is on its way. So one that names a slot also
// carries the member's UUID, as an assignment, which an older weftd ignores.
ControlCommand command_for(Verb verb, const MemberReport& member);
// kNotFound if the command was for a member that no longer has its slot.
Status check_member_meant(const ControlCommand& command, const Report& report);

// What only a running daemon can tell.
struct ServiceInfo {
  u32 pid = 0;
  std::string uri;
  std::optional<std::string> device;
  std::string advice;                  // What the operator should do about the device.
  std::vector<std::string> addresses;  // Where it listens besides `uri`.
  bool read_only = false;
  std::vector<KeyValue> settings;  // Every setting, as in force.
};

struct EventCount {
  std::string kind;
  u64 count = 0;  // Since the daemon started.
};

struct ControlReply {
  std::optional<Error> error{};
  std::string text{};
  std::optional<Report> report{};
  std::optional<ServiceInfo> service{};
  std::optional<Location> location{};
  std::optional<MigrationForecast> forecast{};
  std::vector<StandbyReport> standbys{};  // These two come with a report.
  std::vector<EventCount> events{};
  std::optional<UpgradeForecast> upgrade{};
};

// With the length in front.
std::vector<u8> encode_command(const ControlCommand& command);
std::vector<u8> encode_reply(const ControlReply& reply);

// Of the body alone. Safe on any input.
Result<ControlCommand> decode_command(ConstBytes body);
Result<ControlReply> decode_reply(ConstBytes body);

}  // namespace weft
