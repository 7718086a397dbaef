#include "lib/model/hard_disks.h"

#include <algorithm>
#include <bit>

namespace weft {
namespace {

constexpr u64 kShortestLongTile = kMiB;  // A shorter gap is read through as soon as passed over.
constexpr u64 kTilesOnAMember = 8192;    // At least, so that it holds several of any period.
constexpr u64 kStripsInATile = 4;        // At least, unless the tile was named.

// As it would be asked for, before it is rounded to the code's elements.
u64 strip_for_tile(u64 tile, u64 longest, u32 width) {
  u64 strip = std::min(kHardDiskStrip, longest);
  while (strip > kDefaultStrip && (tile % strip != 0 || strip * width > kMaxStripeBytes))
    strip /= 2;
  return std::max(strip, kDefaultStrip);
}

Geometry in_order(const Geometry& usual, u64 strip, u64 tile) {
  return {usual.code, usual.layout->retiled(strips_in_tile(tile, strip), 0),
          strip_for(*usual.code, strip)};
}

}  // namespace

u64 hard_disk_tile(u64 member_size) {
  const u64 tile = std::min(kHardDiskTile, std::bit_floor(member_size / kTilesOnAMember));
  return tile >= kShortestLongTile ? tile : 0;
}

u64 hard_disk_disorder(u64 member_size) { return member_size / 1024; }

bool has_tiles_in_order(const Layout& layout) {
  return layout.spec().tile > 1 && layout.spec().disorder == 0 && layout.tile_stride() == 1;
}

std::optional<Geometry> for_hard_disks(const Geometry& usual, const GeometryRequest& request,
                                       u64 member_size) {
  const u64 longest = hard_disk_tile(member_size);
  if (longest == 0) return std::nullopt;
  const u32 width = usual.code->width();
  if (request.tile) {
    const u64 strip =
        request.strip.value_or(strip_for_tile(*request.tile, longest / kStripsInATile, width));
    Geometry geometry = in_order(usual, strip, *request.tile);
    if (2 * geometry.layout->disorder() * geometry.strip > member_size) return std::nullopt;
    return geometry;
  }
  for (u64 tile = longest; tile >= kShortestLongTile; tile /= 2) {
    // A named strip counts as the code has it, since a stripe's limit may have cut it short.
    const u64 strip =
        request.strip ? usual.strip : strip_for_tile(tile, tile / kStripsInATile, width);
    Geometry geometry = in_order(usual, strip, tile);
    if (geometry.layout->disorder() * geometry.strip <= hard_disk_disorder(member_size))
      return geometry;
  }
  return std::nullopt;
}

}  // namespace weft
