// What the planner is asked and what it answers. Both concern one codeword; neither does I/O.
#pragma once

#include <array>
#include <string_view>
#include <vector>

#include "lib/base/units.h"
#include "lib/code/bits.h"

namespace weft {

enum class Strategy : u8 { kAuto, kBaseline, kGradient, kExhaustive };
enum class Objective : u8 { kCommands, kXor, kBuffers, kBytes };

// As users name them, in the order of the enumerations.
inline constexpr std::array<std::string_view, 4> kStrategyNames = {"auto", "baseline", "gradient",
                                                                   "exhaustive"};
inline constexpr std::array<std::string_view, 4> kObjectiveNames = {"commands", "xor", "buffers",
                                                                    "bytes"};

// Reads, writes, repairs and any mix of them.
struct Request {
  // Data elements.
  Bits read{};   // Their contents before the write are wanted.
  Bits dirty{};  // They have new contents.

  // Positions.
  Bits repair{};      // Write them even if no dirty element affects them.
  Bits lost{};        // Their contents cannot be read. They may still be writable.
  Bits unwritable{};  // They have nowhere to go. A subset of `lost`.
  Bits cached{};      // Their stored contents are in memory. A lost position may be cached.
  Bits zero{};        // Their stored contents are known to be zeros: never read, never an operand.
  Bits avoid{};       // Read them only if no plan does without.

  bool operator==(const Request&) const = default;
};

struct Operand {
  // The new contents of data element `index`; else the stored ones of a position.
  bool fresh = false;
  u32 index = 0;
  bool operator==(const Operand&) const = default;
};

struct Term {
  Operand operand;
  u8 coefficient = 1;
  bool operator==(const Term&) const = default;
};

// The sum of its terms: zeros if there are none.
struct Output {
  u32 index = 0;
  std::vector<Term> terms{};

  [[nodiscard]] bool is_copy() const { return terms.size() == 1 && terms[0].coefficient == 1; }
};

struct Plan {
  Bits reads{};                // Positions to fetch from members: operands that are not cached.
  std::vector<Output> data{};  // For each element of Request::read that can be computed.
  // For each writable position that is affected or to repair, ascending.
  std::vector<Output> writes{};

  Bits unreadable{};  // Elements of Request::read that cannot be computed.
  Bits unrepaired;    // Positions of Request::repair that cannot be computed.
  // The write must not go ahead: an affected position that is writable and not lost cannot be
  // computed, or a dirty element could not be read back afterwards. An affected position that is
  // lost and cannot be computed is no obstacle, and is listed in `unrepaired`.
  // Reading back may rely on `zero` but not on `cached`. A refused plan has no writes.
  bool refused = false;
};

}  // namespace weft
