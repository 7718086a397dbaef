#include "tools/weft/geometry_json.h"

#include <nlohmann/json.hpp>

#include "lib/model/hard_disks.h"
#include "tools/weft/geometry_flags.h"

namespace weft {
namespace {

using Json = nlohmann::ordered_json;

// Labels and paths need not be UTF-8.
std::string dump(const Json& json) {
  return json.dump(-1, ' ', false, Json::error_handler_t::replace);
}

template <typename T>
Json or_null(const std::optional<T>& value) {
  return value ? Json(*value) : Json();
}

Json to_json(const Geometry& geometry) {
  const LayoutSpec& spec = geometry.layout->spec();
  Json domains = Json::array();
  for (const Domain& domain : spec.domains) {
    Json slots = Json::array();
    for (const Slot slot : domain.slots) slots.push_back(slot.value);
    domains.push_back({{"label", domain.label}, {"slots", slots}});
  }
  return {{"members", spec.members},
          {"code", geometry.code->name()},
          {"width", spec.width},
          {"spares", spec.spares},
          {"layout", spec.name},
          {"strip", geometry.strip},
          {"tile", geometry.strip * spec.tile},
          {"tiles_in_order", has_tiles_in_order(*geometry.layout)},
          {"domains", domains}};
}

Json to_json(const RebuildLoad& load) {
  return {{"imbalance", load.imbalance},
          {"moved_imbalance", load.moved_imbalance},
          {"busiest_share", load.busiest}};
}

Json to_json(const ResponseTime& response) {
  const ServiceTime& service = response.service;
  return {{"seek_seconds", service.seek},
          {"latency_seconds", service.latency},
          {"transfer_seconds", service.transfer},
          {"queueing_seconds", or_null(response.queueing)},
          {"response_seconds",
           response.queueing ? Json(service.total() + *response.queueing) : Json()}};
}

Json to_json(const Forecast& forecast) {
  Json json = to_json(forecast.geometry);
  json["member_size"] = forecast.member_size;
  json["media"] = media_name(forecast.rotating);
  json["size"] = forecast.size;
  json["failures_tolerated"] = forecast.geometry.code->tolerance();
  json["domains_tolerated"] =
      forecast.geometry.layout->spec().domains.empty() ? Json() : Json(forecast.domains_tolerated);
  json["rebuild_seconds"] = forecast.rebuild;
  json["rebuild_speedup"] = forecast.speedup;
  json["repair_seconds"] = forecast.repair;
  json["unavailability"] = forecast.unavailability;
  json["mttdl_hours"] = forecast.mttdl / kHour;
  json["read"] = {{"size", forecast.request_size},
                  {"members_needed", forecast.needed},
                  {"arms_and_spindles", to_json(forecast.responses[0])},
                  {"arms", to_json(forecast.responses[1])},
                  {"unsynchronised", to_json(forecast.responses[2])}};
  return json;
}

}  // namespace

std::string layout_json(const Geometry& geometry, const LayoutScore& score, const Grid& grid) {
  Json json = to_json(geometry);
  json["period_rows"] = geometry.layout->period_rows();
  json["period_stripes"] = geometry.layout->period_stripes();
  json["imbalance"] = score.balance.rebuild.imbalance;
  json["first_failure"] = to_json(score.balance.rebuild);
  json["second_failure"] = score.second ? to_json(*score.second) : Json();
  for (const LayoutGoal& goal : score.goals) {
    json["goals"].push_back(
        {{"name", goal.name}, {"met", or_null(goal.met)}, {"measure", goal.measure}});
  }
  for (const WorkingSet& set : score.working_sets) {
    json["working_sets"].push_back({{"strips", set.strips}, {"members", set.members}});
  }
  json["table_complete"] = grid.rows == geometry.layout->period_rows();

  // As a tree of values, a long table would take a hundred times the memory.
  std::string out = dump(json);
  out.back() = ',';
  out += "\"table\":[";
  for (u64 row = 0; row < grid.rows; ++row) {
    out += row == 0 ? "[" : ",[";
    for (u32 slot = 0; slot < grid.members; ++slot) {
      const Grid::Content& item = grid.at(row, slot);
      out += item.use == Grid::Use::kStrip ? fmt::format("[{},{}],", item.stripe, item.strip)
                                           : "null,";
    }
    out.back() = ']';
  }
  return out + "]}\n";
}

std::string geometry_json(const Geometry& geometry) { return dump(to_json(geometry)) + "\n"; }

std::string forecast_json(const Forecast& forecast) { return dump(to_json(forecast)) + "\n"; }

std::string comparison_json(const Comparison& comparison) {
  Json json = to_json(comparison.candidates[comparison.standard]);
  for (const Forecast& candidate : comparison.candidates) {
    json["candidates"].push_back(to_json(candidate));
  }
  json["recommended"] = comparison.recommended;
  return dump(json) + "\n";
}

}  // namespace weft
