// What --json prints. Bytes of a path that are not UTF-8 appear as U+FFFD.
#pragma once

#include <functional>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "lib/admin/examiner.h"
#include "lib/admin/history.h"
#include "tools/weft/array_view.h"

namespace weft {

// Each is one line.
std::string status_json(const ArrayView& view);
std::string status_json(std::span<const ArrayView> views);
std::string list_json(std::span<const ArrayView> views);
std::string standbys_json(std::span<const StandbyReport> standbys);
std::string location_json(const Location& location);
std::string event_json(const Event& event);
std::string events_json(std::span<const PastEvent> events);
std::string settings_json(std::span<const KeyValue> settings);

std::string examination_json(const Examined& member);
// In parts, because each member lists all the others.
void write_examinations_json(std::span<const Examined> members,
                             const std::function<void(const std::string&)>& write);

struct Creation {
  std::string name;
  Geometry geometry;
  std::vector<std::string> members;
  u64 size = 0;
  double rebuild_speedup = 0;
  bool dry_run = false;
};
// `model` is the JSON of weft model for that geometry, which supplies the figures.
std::string creation_json(const Creation& creation, const std::string& model);

struct UpgradePreview {
  UpgradeForecast forecast;
  u64 bytes_to_move = 0;
  double seconds = 0;
  u64 index_bytes = 0;
  bool dry_run = false;
};

struct MigrationPreview {
  Geometry before;
  Geometry after;
  MigrationForecast forecast;
  double seconds = 0;
  bool dry_run = false;
};
std::string upgrade_json(const UpgradePreview& preview);
std::string migration_json(const MigrationPreview& preview);

// For a command that only acts: the array's name, what was done, and perhaps one more field.
std::string done_json(const std::string& name, const std::string& message,
                      const std::optional<KeyValue>& field = {});

}  // namespace weft
