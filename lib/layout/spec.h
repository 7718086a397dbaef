// What is asked of a layout, and the terms in which it answers.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "lib/base/units.h"

namespace weft {

struct Cell {
  Slot slot;
  Row row;
  bool operator==(const Cell&) const = default;
};

// For each spare, the slot whose cells it holds. No slot appears twice. Empty means none.
//
// A cell of a spared slot moves to a cell of that spare; if that one lies on a spared slot too, it
// moves on in the same way. So filling an entry moves only strips that were on its slot, clearing
// one moves strips only onto its slot, and no cell ever passes from one strip to another.
using Sparing = std::vector<std::optional<Slot>>;

struct Domain {
  std::string label;
  std::vector<Slot> slots{};
  bool operator==(const Domain&) const = default;
};

inline constexpr u32 kMaxTile = u32{1} << 20;

struct LayoutSpec {
  std::string name = "pddl";  // A test holds this to the first of the catalogue.
  u32 members = 0;
  u32 width = 0;
  u32 parity = 0;     // Check strips: the last of each stripe.
  u32 tolerance = 0;  // The most strips of a stripe that one domain may hold.
  u32 spares = 0;
  u32 tile = 1;  // In strips.
  std::vector<Domain> domains{};
  std::vector<double> read_costs{};  // For each slot; empty if all are alike.
  // The disorder() that the layout may spend, in rows, on spreading consecutive stripes over more
  // members and on exact balance. What its name and tile need, it takes regardless. With 0,
  // consecutive stripes fill their tiles before the next are begun, which suits hard disks.
  u32 disorder = 16;

  bool operator==(const LayoutSpec&) const = default;
};

}  // namespace weft
