// A geometry is a code, a layout and a strip size: everything that says where data lies.
// It is chosen here, from what a user asked for.
#pragma once

#include <functional>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "lib/code/code.h"
#include "lib/layout/layout.h"

namespace weft {

inline constexpr u64 kDefaultStrip = 64 * kKiB;
inline constexpr u64 kMaxStripeBytes = 16 * kMiB;  // Parity included.

struct Geometry {
  CodePtr code;
  LayoutPtr layout;
  u64 strip = 0;  // Bytes: a whole number of blocks for each element.

  // An element's blocks. Block i of every element forms one codeword, called lane i.
  [[nodiscard]] u32 lanes() const {
    return static_cast<u32>(strip / kBlockSize / code->elements());
  }
  [[nodiscard]] u64 strip_blocks() const { return strip / kBlockSize; }
  [[nodiscard]] u64 data_blocks() const { return u64{lanes()} * code->data_elements(); }
};

// The geometry flags. What is not given follows from the members, or stays as it is.
struct GeometryRequest {
  std::optional<std::string> code{};
  std::optional<u32> width{};
  std::optional<u32> spares{};
  std::optional<std::string> layout{};
  std::optional<u64> strip{};  // Bytes. It is rounded to what the code and kMaxStripeBytes allow.
  std::optional<u64> tile{};   // Bytes. It is rounded to whole strips.
  std::optional<std::vector<Domain>> domains{};
  std::optional<std::vector<double>> read_costs{};  // For each slot.
  // Whether the members are hard disks. If it is given, a migration chooses strip and tile anew.
  std::optional<bool> rotating{};
};

// The strip nearest to `wanted` that the code and kMaxStripeBytes allow.
u64 strip_for(const Code& code, u64 wanted);
// To the nearest whole number, and at least one.
u32 strips_in_tile(u64 tile, u64 strip);

// `member_size` is the smallest member's. `present`, for a migration, supplies what the request
// leaves out; its domains must be given anew if the member count changes.
Result<Geometry> choose_geometry(const GeometryRequest& request, u32 members, u64 member_size,
                                 const Geometry* present = nullptr);

// The size of an array of that geometry on the members in question.
using SizeOf = std::function<Result<u64>(const Geometry&)>;

// The geometry that holds `size` bytes without the `lost` slots, with the same code in the
// narrowest wider stripes that do. The survivors keep their order and are numbered from 0.
Result<Geometry> regroup_geometry(const Geometry& present, std::span<const Slot> lost,
                                  u64 member_size, u64 size, const SizeOf& size_of);

}  // namespace weft
