// How evenly a layout spreads strips, rebuilds and client requests. Everything here is counted.
#pragma once

#include <optional>
#include <vector>

#include "lib/layout/layout.h"

namespace weft {

struct Extremes {
  u64 least = 0;
  u64 most = 0;
};

// The work of the survivors when one member fails, for the worst choice of that member.
struct RebuildLoad {
  // The most stripes that a survivor shares with it, over the mean.
  double imbalance = 1;
  // The same for all that a survivor moves: its reads, and its writes to spare space.
  double moved_imbalance = 1;
  // What the busiest survivor moves, as a share of a member's length. A stripe's reads, as many as
  // it has data strips, count as spread evenly over its survivors.
  double busiest = 0;
};

// Over one period, before tiling.
struct Balance {
  Extremes checks;     // On one member.
  Extremes spares;     // Cells of spare space on one member.
  Extremes shared;     // Stripes that two members have in common.
  u32 neighbours = 0;  // The most members that one member shares stripes with.
  u32 in_domain = 0;   // The most strips of a stripe in one domain.
  double filled = 0;   // The share of cells that hold strips.
  RebuildLoad rebuild;
};

// Exact, and quick however long the period is.
Balance balance_of(const Layout& layout);

// The rebuild after a second failure: once the first is in spare space, or, if there is none, of
// both together. Large layouts try only some first failures. Nothing if the period is too long.
std::optional<RebuildLoad> second_rebuild_load(const Layout& layout);

// What a request for consecutive strips touches, over every start in the period or, if that is
// very long, in its first part.
struct Reach {
  double members = 0;  // On average: the disk working set.
  u32 deepest = 0;     // The most strips on one member.
  u32 aligned = 0;     // The same, over the starts that are multiples of the length.
};
enum class ClientAccess : u8 { kRead, kWrite };  // A write counts the check strips too.
Reach reach_of(const Layout& layout, ClientAccess access, u32 strips, const Sparing& sparing = {});

// What lies in each cell of the first rows.
struct Grid {
  enum class Use : u8 { kNone, kSpare, kStrip };
  struct Content {
    u32 stripe = 0;
    u8 strip = 0;
    Use use = Use::kNone;
  };

  u32 members = 0;
  u64 rows = 0;
  std::vector<Content> items;

  [[nodiscard]] const Content& at(u64 row, u32 slot) const { return items[row * members + slot]; }
};
Grid grid_of(const Layout& layout, u64 rows);

}  // namespace weft
