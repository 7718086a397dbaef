// Where the strips of a stripe lie on the open members, and how far each place is believed.
#pragma once

#include <array>
#include <boost/container/small_vector.hpp>

#include "lib/array/members/membership.h"

namespace weft {

// A cell on a real member.
struct StripLocation {
  Member* member = nullptr;  // Null if it is not open.
  MemberId id;
  u64 depth = 0;
  Sequence trusted_from{};  // Older entries here mean nothing. 0 if all are believed.
  Sequence complete_to{};   // If some are not: no change up to this one is missing here.
  // An older entry is current all the same if its block has not changed since `intact`, and it was
  // set between `owned_from` and then. With `intact` 0, none can be shown to be.
  Sequence intact{};
  Sequence owned_from{};

  [[nodiscard]] bool live() const { return member != nullptr && !member->failed(); }
  [[nodiscard]] bool in_sync() const { return trusted_from == Sequence(); }
};

// A strip lies in one place, and in a second while it is being rebuilt or copied there.
enum Side : u8 { kCurrent, kTarget };
inline constexpr std::array kSides{kCurrent, kTarget};

using StripLocations = std::array<StripLocation, 2>;  // By side.
using StripeMap = boost::container::small_vector<StripLocations, 8>;

StripeMap map_stripe(const Membership& members, const Shape& shape, Stripe stripe);

// Where one block of a strip lies.
inline MemberBlock block_at(const Shape& shape, const StripLocation& location, u32 position,
                            u32 lane) {
  const u64 element = position % shape.code().elements();
  return shape.at_depth(location.depth + element * shape.geometry.lanes() + lane);
}

// The first stripe in [from, end) that may pass the filter on any member, or `end`.
Task<Stripe> next_stripe(const Membership& members, const Shape& shape, Stripe from, Stripe end,
                         ScanFilter filter);

}  // namespace weft
