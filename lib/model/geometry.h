// From what a user asked for, to a geometry.
#pragma once

#include <functional>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "lib/geometry/geometry.h"

namespace weft {

inline constexpr u64 kDefaultStrip = 64 * kKiB;

// The geometry flags. What is not given follows from the members, or stays as it is.
struct GeometryRequest {
  std::optional<std::string> code;
  std::optional<u32> width;
  std::optional<u32> spares;
  std::optional<std::string> layout;
  std::optional<u64> strip;  // Bytes. It is rounded to what the code and kMaxStripeBytes allow.
  std::optional<u64> tile;   // Bytes. It is rounded to whole strips.
  std::optional<std::vector<Domain>> domains;
  std::optional<std::vector<double>> read_costs;  // For each slot.
};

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
