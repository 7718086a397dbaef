// How much each kind of event matters.
#pragma once

#include <algorithm>
#include <array>
#include <string_view>

#include "lib/base/log.h"

namespace weft {

// Hourly is for what a sick disk may cause again and again.
enum class Mailing : u8 { kNever, kHourly, kAlways };

struct EventKind {
  std::string_view name;
  Level level = Level::kInfo;
  Mailing mailing = Mailing::kNever;
};

// The others are routine.
inline constexpr std::array<EventKind, 16> kNotableEvents{{
    {"member-failed", Level::kError, Mailing::kAlways},
    {"member-failing", Level::kError, Mailing::kAlways},
    {"member-unreadable", Level::kError, Mailing::kHourly},
    {"shared-fault", Level::kError, Mailing::kHourly},
    {"job-failed", Level::kError, Mailing::kHourly},
    {"blocks-lost", Level::kError, Mailing::kHourly},
    {"suspended", Level::kError, Mailing::kAlways},
    {"member-absent", Level::kWarning, Mailing::kAlways},
    {"member-offline", Level::kWarning, Mailing::kNever},
    {"member-slow", Level::kWarning, Mailing::kHourly},
    {"blocks-repaired", Level::kWarning, Mailing::kHourly},
    {"spares-used-up", Level::kWarning, Mailing::kAlways},
    {"standby-used", Level::kWarning, Mailing::kAlways},
    {"standby-missing", Level::kWarning, Mailing::kHourly},
    {"standby-unusable", Level::kWarning, Mailing::kHourly},
    {"resumed", Level::kInfo, Mailing::kAlways},
}};

inline EventKind event_kind(std::string_view name) {
  const auto* found = std::ranges::find(kNotableEvents, name, &EventKind::name);
  return found == kNotableEvents.end() ? EventKind{name} : *found;
}

}  // namespace weft
