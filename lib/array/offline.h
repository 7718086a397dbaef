// Work on members while no array is open.
#pragma once

#include <string>
#include <vector>

#include "lib/array/last_use.h"
#include "lib/array/report.h"
#include "lib/io/disk.h"

namespace weft {

// The size of the array that create_array() would make of members of at least `member_size`.
Result<u64> array_size(const Geometry& geometry, u64 member_size);
// The same in a format that may be older. So for create_array().
Result<u64> array_size(const Geometry& geometry, u64 member_size, u32 format);

// Writes the labels; disks[i] takes slot i. It overwrites whatever they hold.
Task<Status> create_array(std::string name, Geometry geometry, std::vector<DiskPtr> disks);
Task<Status> create_array_in_format(std::string name, Geometry geometry, std::vector<DiskPtr> disks,
                                    u32 format);

// How much of each member an array uses, in blocks. Small ones suit a simulation.
struct Dimensions {
  u64 journal_blocks = 0;
  u64 ring = 0;
  u64 blocks = 0;  // The array's size.
  u32 format = 1;
  // From format 2 on, in place of what suits each member's size.
  std::optional<u64> segment_blocks{};
  std::optional<u64> spare_places{};
};
Task<Status> create_array(std::string name, Geometry geometry, std::vector<DiskPtr> disks,
                          Dimensions dimensions);

// One member's label.
struct Examination {
  Report array;  // As this member last knew it.
  std::string member_uuid;
  std::optional<Slot> slot{};
  u32 format_version = 0;
  u64 generation = 0;
  u32 good_copies = 0;  // Of four.
  bool clean = false;   // The array was stopped in order.
  u64 journal_bytes = 0;
  Range data_area;
  bool segmented = false;  // Its checksums lie beside its data.
  u64 spare_bytes = 0;     // For overwrites.
};

// kNotFound if there is no label, kCorrupt if no copy verifies, kUnsupported if it is too new.
// kRefused if the labels are those of a partition at its end.
// It only reads, so it is safe on a member of a running array.
Task<Result<Examination>> examine(DiskPtr disk);
// Without that refusal, to learn what a write to the disk would destroy.
Task<Result<Examination>> examine_any_label(DiskPtr disk);

// What an array opened on `disks` would report, kFailed with the cause if it would not open.
// It only reads.
Task<Result<Report>> survey(std::string name, std::vector<DiskPtr> disks);
Task<Result<Report>> survey(ArrayChoice array, std::vector<DiskPtr> disks);

// Gives the array a new name, on all of its members that are among `disks`. They must be enough to
// start it. If this is cut short the array has one name or the other, and it may be repeated.
Task<Result<Report>> rename_array(ArrayChoice array, std::string name, std::vector<DiskPtr> disks);

// Those of `disks`, all with this array's labels, that are not and may not be copies. They need not
// be enough to start it. kRefused if that cannot be known.
Task<Result<std::vector<DiskPtr>>> without_copies(ArrayChoice array, std::vector<DiskPtr> disks);

Task<Status> wipe_labels(DiskPtr disk);

}  // namespace weft
