// A random life of an array: clients at work while members, power and the operator misbehave.
//
// Unless `beyond_tolerance` is set, no more members are ever suspect than the code tolerates, so
// any loss at all is a fault.
#pragma once

#include <map>
#include <string>

#include "tests/sim/world.h"

namespace weft::sim {

enum class Scale : u8 {
  kSmall,
  kDeep,    // Clients keep up to 256 requests in flight.
  kSparse,  // Members of up to 64 TiB, with data in a few places.
  kWide,    // Up to 60 members, wide codes, and now and then a deep queue.
};

struct Mix {
  u32 least_spares = 0;
  u32 member_weight = 2;  // Failures, returns and replacements.
  u32 migration_weight = 1;
  bool beyond_tolerance = false;
  Scale scale = Scale::kSmall;
  bool sick = false;      // Members also hang, and are soon judged to be failing.
  bool cancels = false;   // Migrations are turned round.
  bool upgrades = false;  // It begins in format 1, with room to be converted.
};

// How often each rare thing really happened, so that a test can insist that it did.
using Tally = std::map<std::string, u64>;

inline void count_events(const World& world, Tally& tally) {
  for (const Event& event : world.events)
    ++tally[event.kind == "job-done" ? event.text.substr(0, event.text.find(':')) : event.kind];
}

Task<> live(World& world, Mix mix, Tally& tally);

}  // namespace weft::sim
