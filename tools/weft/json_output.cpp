#include "tools/weft/json_output.h"

#include <nlohmann/json.hpp>

#include "lib/store/label.h"
#include "tools/weft/geometry_json.h"
#include "tools/weft/hints.h"

namespace weft {
namespace {

using Json = nlohmann::ordered_json;

std::string json_line(const Json& json) {
  return json.dump(-1, ' ', false, Json::error_handler_t::replace) + '\n';
}

Json text_or_null(const std::string& text) { return text.empty() ? Json() : Json(text); }

Json with_disk(Json json, const DiskIdentity& disk) {
  json["model"] = text_or_null(disk.model);
  json["serial"] = text_or_null(disk.serial);
  json["by_id"] = text_or_null(disk.by_id);
  return json;
}

// Declared ahead for the two templates.
Json json_of(const Geometry& geometry);
Json json_of(const MemberReport& member);
Json json_of(const JobReport& job);
Json json_of(const JobOutcome& outcome);
Json json_of(const ArrayView& view);
Json json_of(const Examined& member);

Json json_of(u32 number) { return number; }
Json json_of(u64 number) { return number; }
Json json_of(const std::string& text) { return text; }
Json json_of(Slot slot) { return slot.value; }
Json json_of(Duration time) { return std::chrono::duration<double>(time).count(); }
Json json_of(const Range& range) { return Json::array({range.offset, range.length}); }
Json json_of(const Error& error) { return error.message; }

Json json_of(const Traffic& traffic) {
  return {{"reads", traffic.reads},
          {"writes", traffic.writes},
          {"flushes", traffic.flushes},
          {"bytes_read", traffic.bytes_read},
          {"bytes_written", traffic.bytes_written}};
}

Json json_of(const Location::Place& place) {
  return {{"member", place.path},
          {"offset", place.offset.value},
          {"role", place.parity ? "parity" : "data"},
          {"slot", place.slot.value}};
}

Json json_of(const Event& event) {
  return with_disk({{"time", event.time},
                    {"kind", event.kind},
                    {"member", text_or_null(event.member)},
                    {"slot", event.slot ? Json(event.slot->value) : Json()},
                    {"text", event.text}},
                   event.disk);
}
Json json_of(const PastEvent& past) { return json_of(past.event); }

Json json_of(const ScrubReport& scrub) {
  return {{"time", scrub.time},
          {"damaged_blocks", scrub.damaged_blocks},
          {"repaired_blocks", scrub.repaired_blocks},
          {"lost_blocks", scrub.lost_blocks},
          {"check_only", scrub.check_only}};
}

Json json_of(const StandbyReport& standby) {
  return with_disk({{"path", standby.path},
                    {"state", name_of(standby.state)},
                    {"size", standby.size},
                    {"uuid", standby.id}},
                   standby.disk);
}

template <typename T>
Json maybe(const std::optional<T>& value) {
  return value ? json_of(*value) : Json();
}

Json list(const auto& items) {
  Json json = Json::array();
  for (const auto& item : items) json.push_back(json_of(item));
  return json;
}

Json json_of(const Geometry& geometry) {
  return geometry.code ? Json::parse(geometry_json(geometry)) : Json();
}

Json json_of(const MemberReport& member) {
  const ErrorCounts& errors = member.errors;
  return with_disk(
      {{"slot", member.slot.value},
       {"path", member.path},
       {"state", name_of(member.state)},
       {"errors", {{"read", errors.read}, {"write", errors.write}, {"checksum", errors.checksum}}},
       {"uuid", member.uuid},
       {"size", member.size},
       {"rotating", member.rotating ? Json(*member.rotating) : Json()},
       {"spared", member.spared},
       {"slow", member.slow},
       {"leaving", member.leaving},
       {"offline", member.offline},
       {"unreadable", member.unreadable},
       {"failing", member.failing},
       {"draining", member.draining},
       {"damaged_table", member.damaged_table},
       {"traffic", json_of(member.traffic)}},
      member.disk);
}

Json json_of(const JobReport& job) {
  return {{"kind", name_of(job.kind)},
          {"done_bytes", job.done_bytes},
          {"total_bytes", job.total_bytes},
          {"bytes_per_second", job.bytes_per_second},
          {"seconds_left", job.time_left ? Json(*job.time_left / std::chrono::seconds(1)) : Json()},
          {"paused", job.paused}};
}

Json json_of(const JobOutcome& outcome) {
  return {{"kind", name_of(outcome.kind)},
          {"failure", text_or_null(outcome.failure)},
          {"damaged_blocks", outcome.damaged_blocks},
          {"repaired_blocks", outcome.repaired_blocks},
          {"lost_blocks", outcome.lost_blocks}};
}

Json json_of(const ArrayView& view) {
  const Report& report = view.report;
  const ServiceInfo service = view.service.value_or(ServiceInfo{});
  return {{"name", report.name},
          {"state", name_of(report.health)},
          {"size", report.size},
          {"used", maybe(report.used)},
          {"format", report.geometry.code ? Json(report.format) : Json()},
          {"running", view.service.has_value()},
          {"uri", text_or_null(service.uri)},
          {"pid", view.service ? Json(service.pid) : Json()},
          {"device", maybe(service.device)},
          {"failures_tolerated", report.failures_tolerated},
          {"domains_tolerated", maybe(report.domains_tolerated)},
          {"spares_free", report.spares_free},
          {"job", maybe(report.job)},
          {"rebuild_in_seconds", maybe(report.rebuild_in)},
          {"last_job", maybe(report.last_job)},
          {"last_scrub", maybe(report.last_scrub)},
          {"lost", list(report.lost)},
          {"members", list(report.members)},
          {"standbys", list(view.standbys)},
          {"uuid", report.uuid},
          {"geometry", json_of(report.geometry)},
          {"next_geometry", maybe(report.next_geometry)},
          {"cancelling", report.cancelling},
          {"trouble", text_or_null(report.trouble)},
          {"warnings", list(report.warnings)},
          {"hints", list(hints_for(view))},
          {"problems", list(view.problems)},
          {"device_advice", text_or_null(service.advice)},
          {"listening", list(service.addresses)},
          {"read_only", service.read_only},
          {"traffic", json_of(report.client)},
          {"dirty_bytes", report.dirty_bytes},
          {"xor_bytes", report.xor_bytes}};
}

Json json_of(const Examined& member) {
  const Examination& label = member.label;
  return with_disk({{"path", member.path},
                    {"name", label.array.name},
                    {"uuid", label.array.uuid},
                    {"member_uuid", label.member_uuid},
                    {"slot", maybe(label.slot)},
                    {"format_version", label.format_version},
                    {"generation", label.generation},
                    {"good_copies", label.good_copies},
                    {"clean", label.clean},
                    {"journal_bytes", label.journal_bytes},
                    {"data_area", json_of(label.data_area)},
                    {"segmented", label.segmented},
                    {"spare_place_bytes", label.spare_bytes},
                    {"size", label.array.size},
                    {"geometry", json_of(label.array.geometry)},
                    {"next_geometry", maybe(label.array.next_geometry)},
                    {"job", maybe(label.array.job)},
                    {"members", list(label.array.members)}},
                   member.disk);
}

}  // namespace

std::string status_json(const ArrayView& view) { return json_line(json_of(view)); }
std::string status_json(std::span<const ArrayView> views) { return json_line(list(views)); }

std::string list_json(std::span<const ArrayView> views) {
  Json json = Json::array();
  for (const ArrayView& view : views) {
    const Json status = json_of(view);
    Json& row = json.emplace_back();
    for (const char* key : {"name", "state", "size", "used", "device", "running", "warnings"})
      row[key] = status[key];
  }
  return json_line(json);
}

std::string standbys_json(std::span<const StandbyReport> standbys) {
  return json_line(list(standbys));
}

std::string event_json(const Event& event) { return json_line(json_of(event)); }
std::string events_json(std::span<const PastEvent> events) { return json_line(list(events)); }
std::string examination_json(const Examined& member) { return json_line(json_of(member)); }

void write_examinations_json(std::span<const Examined> members,
                             const std::function<void(const std::string&)>& write) {
  write("[");
  for (const Examined& member : members) {
    std::string text = examination_json(member);
    text.pop_back();
    write(&member == members.data() ? text : "," + text);
  }
  write("]\n");
}

std::string location_json(const Location& location) {
  Json json = json_of(location.place);
  json["stripe"] = list(location.stripe);
  return json_line(json);
}

std::string settings_json(std::span<const KeyValue> settings) {
  Json json = Json::object();
  for (const auto& [key, value] : settings) json[key] = value;
  return json_line(json);
}

std::string creation_json(const Creation& creation, const std::string& model) {
  Json json = Json::parse(model);
  const Json geometry = json_of(creation.geometry);
  for (const auto& field : geometry.items()) json.erase(field.key());
  json.update({{"name", creation.name},
               {"geometry", geometry},
               {"members", list(creation.members)},
               {"dry_run", creation.dry_run}});
  return json_line(json);
}

std::string upgrade_json(const UpgradePreview& preview) {
  const UpgradeForecast& forecast = preview.forecast;
  return json_line({{"format_before", forecast.format_before},
                    {"format_after", forecast.format_after},
                    {"members_to_convert", forecast.members_to_convert},
                    {"members_without_room", forecast.members_without_room},
                    {"members_out", forecast.members_out},
                    {"migrates", forecast.migrates},
                    {"bytes_to_move", preview.bytes_to_move},
                    {"seconds", preview.seconds},
                    {"index_bytes", preview.index_bytes},
                    {"dry_run", preview.dry_run}});
}

std::string migration_json(const MigrationPreview& preview) {
  const MigrationForecast& forecast = preview.forecast;
  const auto side = [](const Geometry& geometry, u64 size, u32 tolerance) {
    return Json{{"size", size}, {"failures_tolerated", tolerance}, {"geometry", json_of(geometry)}};
  };
  return json_line(
      {{"before", side(preview.before, forecast.size_before, forecast.tolerance_before)},
       {"after", side(preview.after, forecast.size_after, forecast.tolerance_after)},
       {"bytes_to_move", forecast.bytes_to_move},
       {"estimated_seconds", preview.seconds},
       {"dry_run", preview.dry_run}});
}

std::string done_json(const std::string& name, const std::string& message,
                      const std::optional<KeyValue>& field) {
  Json json{{"name", name}, {"message", message}};
  if (field) json[field->key] = field->value;
  return json_line(json);
}

}  // namespace weft
