// The strips and tiles that suit hard disks, on which a seek costs as much as moving megabytes.
#pragma once

#include <optional>

#include "lib/model/geometry.h"

namespace weft {

// For large members. Smaller ones get less.
inline constexpr u64 kHardDiskStrip = kMiB;
inline constexpr u64 kHardDiskTile = 8 * kMiB;

// The longest default tile on hard disks of this size. 0 if they are too small for long tiles.
u64 hard_disk_tile(u64 member_size);

// For each large one: room for long runs to all of them at once.
inline constexpr u64 kCachePerHardDisk = 128 * kMiB;
inline u64 hard_disk_cache(u64 member_size) {
  return kCachePerHardDisk * hard_disk_tile(member_size) / kHardDiskTile;
}

// How much of a member tiles in order may leave in disorder, in bytes. A migration's gap holds that
// of two layouts, and what each leaves unused at the end.
u64 hard_disk_disorder(u64 member_size);

// Whether consecutive stripes fill a tile before they begin the next, by design.
bool has_tiles_in_order(const Layout& layout);

// The code and placement of `usual` in long strips and long tiles that are filled in order. It
// keeps the strip and the tile that `request` names. Nothing if the members have no room for that.
std::optional<Geometry> for_hard_disks(const Geometry& usual, const GeometryRequest& request,
                                       u64 member_size);

}  // namespace weft
