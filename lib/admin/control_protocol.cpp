#include "lib/admin/control_protocol.h"

#include <algorithm>
#include <bit>
#include <concepts>
#include <limits>
#include <tuple>

#include "lib/base/codec.h"

namespace weft {
namespace {

// A command bears the version that brought its verb, so an older weftd obeys those that it knows
// and asks for a restart at the others. Any change to fields() needs a new one for all verbs.
constexpr u64 version_of(Verb verb) { return verb <= Verb::kTestEvent ? 1 : 2; }

template <typename T, typename U>
concept Like = std::same_as<std::remove_const_t<T>, U>;

// Each record's fields, listed once for both directions.
auto fields(Like<Slot> auto& r) { return std::tie(r.value); }
auto fields(Like<ArrayOffset> auto& r) { return std::tie(r.value); }
auto fields(Like<MemberOffset> auto& r) { return std::tie(r.value); }
auto fields(Like<Error> auto& r) { return std::tie(r.code, r.message); }
auto fields(Like<KeyValue> auto& r) { return std::tie(r.key, r.value); }
auto fields(Like<Geometry> auto& r) { return std::tie(r.code, r.layout, r.strip); }
auto fields(Like<ErrorCounts> auto& r) { return std::tie(r.read, r.write, r.checksum); }
auto fields(Like<Range> auto& r) { return std::tie(r.offset, r.length); }
auto fields(Like<Traffic> auto& r) {
  return std::tie(r.reads, r.writes, r.flushes, r.bytes_read, r.bytes_written);
}
auto fields(Like<DiskIdentity> auto& r) {
  return std::tie(r.model, r.serial, r.by_id, r.hardware_id);
}
auto fields(Like<MemberReport> auto& r) {
  return std::tie(r.slot, r.path, r.uuid, r.state, r.spared, r.slow, r.leaving, r.size, r.errors,
                  r.traffic);
}
auto fields(Like<JobReport> auto& r) {
  return std::tie(r.kind, r.done_bytes, r.total_bytes, r.bytes_per_second, r.paused);
}
auto fields(Like<JobOutcome> auto& r) {
  return std::tie(r.kind, r.failure, r.damaged_blocks, r.repaired_blocks, r.lost_blocks);
}
auto fields(Like<Report> auto& r) {
  return std::tie(r.name, r.uuid, r.size, r.geometry, r.next_geometry, r.health, r.trouble,
                  r.failures_tolerated, r.domains_tolerated, r.spares_free, r.members, r.lost,
                  r.job, r.rebuild_in, r.last_job, r.client, r.dirty_bytes, r.xor_bytes);
}
auto fields(Like<ScrubReport> auto& r) {
  return std::tie(r.time, r.check_only, r.damaged_blocks, r.repaired_blocks, r.lost_blocks);
}
auto fields(Like<StandbyReport> auto& r) { return std::tie(r.id, r.path, r.size, r.disk, r.state); }
auto fields(Like<EventCount> auto& r) { return std::tie(r.kind, r.count); }
auto fields(Like<Location::Place> auto& r) { return std::tie(r.slot, r.path, r.offset, r.parity); }
auto fields(Like<Location> auto& r) { return std::tie(r.place, r.stripe); }
auto fields(Like<MigrationForecast> auto& r) {
  return std::tie(r.size_before, r.size_after, r.tolerance_before, r.tolerance_after,
                  r.bytes_to_move);
}
auto fields(Like<UpgradeForecast> auto& r) {
  return std::tie(r.format_before, r.format_after, r.members_to_convert, r.members_without_room,
                  r.members_out, r.overwrites_once, r.migrates);
}
auto fields(Like<MigrationOrder::MemberRef> auto& r) { return std::tie(r.uuid, r.path); }
auto fields(Like<MigrationOrder> auto& r) {
  return std::tie(r.geometry, r.members, r.size, r.keep_size, r.dry_run);
}
auto fields(Like<ServiceInfo> auto& r) {
  return std::tie(r.pid, r.uri, r.device, r.advice, r.addresses, r.read_only, r.settings);
}
// These two leave out what passes between any versions: verb and force, error and text.
auto fields(Like<ControlCommand> auto& r) {
  return std::tie(r.slot, r.offset, r.path, r.driver, r.check_only, r.assignments, r.migration);
}
auto fields(Like<ControlReply> auto& r) {
  return std::tie(r.report, r.service, r.location, r.forecast);
}

// What a status has gained since, in the order of its groups.
auto sickness_of(Like<MemberReport> auto& r) {
  return std::tie(r.offline, r.unreadable, r.failing, r.draining, r.due);
}
auto upkeep_of(Like<ControlReply> auto& r) {
  return std::tie(r.report->last_scrub, r.report->used, r.report->cancelling, r.standbys, r.events);
}

constexpr Errc last_of(Errc /*type*/) { return Errc::kShutdown; }
constexpr Verb last_of(Verb /*type*/) { return Verb::kUpgrade; }
constexpr StandbyState last_of(StandbyState /*type*/) { return StandbyState::kUnusable; }
constexpr Health last_of(Health /*type*/) { return Health::kFailed; }
constexpr MemberState last_of(MemberState /*type*/) { return MemberState::kFailed; }
constexpr JobKind last_of(JobKind /*type*/) { return JobKind::kUpgrade; }

template <typename T>
concept Optional = std::same_as<T, std::optional<typename T::value_type>>;
template <typename T>
concept List = std::same_as<T, std::vector<typename T::value_type>>;
template <typename T>
concept SelfEncoding = std::same_as<T, CodePtr> || std::same_as<T, LayoutPtr>;

template <typename T>
void put(Encoder& out, const T& value) {
  if constexpr (std::is_integral_v<T> || std::is_enum_v<T>) {
    out.number(static_cast<u64>(value));
  } else if constexpr (std::same_as<T, double>) {
    out.number(std::bit_cast<u64>(value));
  } else if constexpr (std::same_as<T, Duration>) {
    out.number(static_cast<u64>(value.count()));
  } else if constexpr (std::same_as<T, std::string>) {
    out.text(value);
  } else if constexpr (SelfEncoding<T>) {
    value->encode(out);
  } else if constexpr (Optional<T>) {
    put(out, value.has_value());
    if (value) put(out, *value);
  } else if constexpr (List<T>) {
    out.number(value.size());
    for (const auto& item : value) put(out, item);
  } else {
    std::apply([&](const auto&... field) { (put(out, field), ...); }, fields(value));
  }
}

template <typename T>
void get(Decoder& in, T& value) {
  if constexpr (std::is_integral_v<T>) {
    value = static_cast<T>(in.number(std::numeric_limits<T>::max()));
  } else if constexpr (std::is_enum_v<T>) {
    value = static_cast<T>(in.number(static_cast<u64>(last_of(value))));
  } else if constexpr (std::same_as<T, double>) {
    value = std::bit_cast<double>(in.number());
  } else if constexpr (std::same_as<T, Duration>) {
    value = Duration(in.number());
  } else if constexpr (std::same_as<T, std::string>) {
    value = in.text();
  } else if constexpr (SelfEncoding<T>) {
    const Result<T> decoded = T::element_type::decode(in);
    if (in.require(decoded.ok())) value = *decoded;
  } else if constexpr (Optional<T>) {
    if (in.number(1) == 1) get(in, value.emplace(typename T::value_type{}));
  } else if constexpr (List<T>) {
    for (size_t left = in.count(); left > 0 && in.ok(); --left) get(in, value.emplace_back());
  } else {
    std::apply([&](auto&... field) { (get(in, field), ...); }, fields(value));
  }
}

void put_each(Encoder& out, const auto& tied) {
  std::apply([&](const auto&... field) { (put(out, field), ...); }, tied);
}

void get_each(Decoder& in, const auto& tied) {
  std::apply([&](auto&... field) { (get(in, field), ...); }, tied);
}

std::vector<u8> framed(const Encoder& body) {
  Encoder out;
  out.fixed(body.bytes().size(), kLengthBytes);
  out.raw(body.bytes());
  return out.take();
}

Error malformed() { return fail(Errc::kInvalid, "the control message is malformed"); }

}  // namespace

ControlCommand command_for(Verb verb, const MemberReport& member) {
  return {.verb = verb, .slot = member.slot, .assignments = {{"member", member.uuid}}};
}

Status check_member_meant(const ControlCommand& command, const Report& report) {
  if (command.assignments.empty()) return {};
  const auto is_meant = [&](const MemberReport& member) {
    return member.uuid == command.assignments[0].value && member.slot == command.slot;
  };
  if (std::ranges::any_of(report.members, is_meant)) return {};
  return fail(Errc::kNotFound,
              "slot {} has just passed to another member, so nothing was done; see: weft status {}",
              command.slot.value, report.name);
}

std::vector<u8> encode_command(const ControlCommand& command) {
  Encoder out;
  out.number(version_of(command.verb));
  put(out, command.verb);
  put(out, command.force);
  if (command.verb > Verb::kStop) put(out, command);
  return framed(out);
}

Result<ControlCommand> decode_command(ConstBytes body) {
  Decoder in(body);
  ControlCommand command;
  const u64 version = in.number();
  get(in, command.verb);
  get(in, command.force);
  if (in.done() && command.verb <= Verb::kStop) return command;
  if (version != version_of(command.verb)) {
    return fail(Errc::kUnsupported, "this weft does not match the running weftd " WEFT_VERSION
                                    "; restart the array to bring the installed version into use");
  }
  get(in, command);
  if (!in.done() || (command.verb == Verb::kMigrate) != command.migration.has_value()) {
    return malformed();
  }
  return command;
}

std::vector<u8> encode_reply(const ControlReply& reply) {
  Encoder out;
  put(out, reply.error);
  put(out, reply.text);
  if (reply.report || reply.service || reply.location || reply.forecast || reply.upgrade)
    put(out, reply);
  // These come last and may be missing, so that weft still reads an older weftd's status.
  if (reply.report) {
    for (const MemberReport& member : reply.report->members) put(out, member.damaged_table);
    for (const MemberReport& member : reply.report->members) put(out, member.disk);
    put(out, reply.report->activation);
    put(out, reply.report->warnings);
    for (const MemberReport& member : reply.report->members) put_each(out, sickness_of(member));
    put_each(out, upkeep_of(reply));
    if (reply.report->job) put(out, reply.report->job->time_left);
    for (const MemberReport& member : reply.report->members) put(out, member.rotating);
    put(out, reply.report->format);
  } else if (reply.upgrade) {
    put(out, reply.upgrade);
  }
  return framed(out);
}

Result<ControlReply> decode_reply(ConstBytes body) {
  Decoder in(body);
  ControlReply reply;
  get(in, reply.error);
  get(in, reply.text);
  if (!in.done()) get(in, reply);
  if (reply.report && !in.done()) {
    for (MemberReport& member : reply.report->members) get(in, member.damaged_table);
  }
  if (reply.report && !in.done()) {
    for (MemberReport& member : reply.report->members) get(in, member.disk);
    get(in, reply.report->activation);
    get(in, reply.report->warnings);
  }
  if (reply.report && !in.done()) {
    for (MemberReport& member : reply.report->members) get_each(in, sickness_of(member));
    get_each(in, upkeep_of(reply));
    if (reply.report->job) get(in, reply.report->job->time_left);
  }
  if (reply.report && !in.done()) {
    for (MemberReport& member : reply.report->members) get(in, member.rotating);
  }
  if (reply.report && !in.done()) get(in, reply.report->format);
  if (!reply.report && !in.done()) get(in, reply.upgrade);
  if (!in.done()) return malformed();
  return reply;
}

}  // namespace weft
