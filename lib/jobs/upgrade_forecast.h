// What an upgrade of the on-member format is expected to come to.
#pragma once

#include "lib/base/units.h"

namespace weft {

struct UpgradeForecast {
  u32 format_before = 0;
  u32 format_after = 0;
  u32 members_to_convert = 0;
  // These keep their blocks packed, and so gain less. They have no room, or are out.
  u32 members_without_room = 0;
  u32 members_out = 0;
  bool overwrites_once = false;  // Whether the converted members get enough spare places for that.
  bool migrates = false;         // The data must be migrated first, to make room.
};

}  // namespace weft
