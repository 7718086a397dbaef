#include "lib/admin/signature.h"

#include <blkid.h>
#include <fcntl.h>
#include <sys/mman.h>

#include <algorithm>

#include "lib/admin/standby_mark.h"
#include "lib/admin/timeouts.h"
#include "lib/io/uri.h"
#include "lib/runtime/buffer.h"
#include "lib/runtime/fd.h"
#include "lib/store/label.h"

namespace weft {
namespace {

// Every signature that libblkid knows lies this close to an end.
constexpr u64 kSignatureReach = 5 * kMiB;

// These lie this close: all but ZFS's, which overwrites a label.
constexpr u64 kShortReach = 132 * kKiB;
constexpr int kMostBadBlocks = 4;

// Each bad sector can take seconds, so after a few the rest is not tried.
Task<> read_what_is_left(Disk& disk, MemberOffset offset, Bytes bytes, int& errors) {
  std::ranges::fill(bytes, 0);
  for (u64 at = 0; at < bytes.size() && errors < kMostBadBlocks; at += kBlockSize) {
    const Bytes block = bytes.subspan(at, kBlockSize);
    const Status read = co_await disk.read(offset + at, block);
    if (read) continue;
    std::ranges::fill(block, 0);
    ++errors;
  }
}

// In pieces, and without its zeros, since all members of an array are looked at together.
Task<Status> copy_range(Disk& disk, const Fd& copy, Range range, bool despite_errors) {
  constexpr u64 kPieces = 8;
  const Buffer buffer(divide_up(range.length, kPieces * kBlockSize) * kBlockSize);
  const u64 end = range.offset + range.length;
  int errors = 0;
  for (u64 at = range.offset; at < end && errors < kMostBadBlocks; at += buffer.size()) {
    const Bytes piece = buffer.bytes().first(std::min<u64>(buffer.size(), end - at));
    const Status read = co_await disk.read(MemberOffset(at), piece);
    if (!read && (!despite_errors || read.error().code != Errc::kIo)) co_return read.error();
    if (!read) co_await read_what_is_left(disk, MemberOffset(at), piece, errors);
    if (std::ranges::all_of(piece, [](u8 byte) { return byte == 0; })) continue;
    if (pwrite(copy.get(), piece.data(), piece.size(), static_cast<off_t>(at)) < 0)
      co_return errno_error(errno, "cannot inspect " + disk.path());
  }
  co_return Status();
}

// A sparse copy of a disk's two ends, since libblkid reads only descriptors. With `despite_errors`,
// a block that cannot be read is left as zeros.
Task<Result<Fd>> copy_ends(DiskPtr disk, u64 reach, bool despite_errors) {
  Fd copy(memfd_create("ends", MFD_CLOEXEC));
  if (!copy || ftruncate(copy.get(), static_cast<off_t>(disk->size())) != 0) {
    co_return errno_error(errno, "cannot inspect " + disk->path());
  }
  const u64 length = std::min(reach, disk->size());
  const std::array<Range, 2> ends{{{0, length}, {disk->size() - length, length}}};
  for (const Range end : ends) WEFT_CO_TRY(co_await copy_range(*disk, copy, end, despite_errors));
  co_return copy;
}

void blank(const Fd& copy, u64 offset, u64 length) {
  (void)fallocate(copy.get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                  static_cast<off_t>(offset), static_cast<off_t>(length));
}

// Some signatures are so short that a label has one by chance. One that does not verify stays,
// since fdisk and mkswap leave its first bytes as they find them.
void blank_labels(const Fd& copy, u64 size, bool all_verify) {
  const auto read_at = [&copy](u64 offset, u64 length) {
    std::vector<u8> bytes(length);
    if (pread(copy.get(), bytes.data(), length, static_cast<off_t>(offset)) < 0) bytes.clear();
    return bytes;
  };
  for (u32 index = 0; index < kLabelCopies; ++index) {
    const u64 offset = label_offset(size, index).value;
    const Result<size_t> length = stated_length(read_at(offset, kBlockSize));
    if (!length) continue;
    const bool verifies = all_verify || decode_label(read_at(offset, *length)).ok();
    if (verifies) blank(copy, offset, *length);
  }
}

std::string value_of(blkid_probe probe, const char* name) {
  const char* value = nullptr;
  return blkid_probe_lookup_value(probe, name, &value, nullptr) == 0 ? value : "";
}

Result<std::string> probe_signature(const Fd& file, const std::string& path) {
  const std::unique_ptr<blkid_struct_probe, decltype(&blkid_free_probe)> probe(blkid_new_probe(),
                                                                               blkid_free_probe);
  int found = -1;
  if (probe && file && blkid_probe_set_device(probe.get(), file.get(), 0, 0) == 0) {
    blkid_probe_enable_partitions(probe.get(), 1);
    blkid_probe_set_superblocks_flags(
        probe.get(), BLKID_SUBLKS_TYPE | BLKID_SUBLKS_USAGE | BLKID_SUBLKS_BADCSUM);
    found = blkid_do_fullprobe(probe.get());
  }
  if (found < 0) {
    return fail(Errc::kIo, "cannot tell what {} holds; check that it reads, or add --force", path);
  }
  if (const std::string type = value_of(probe.get(), "TYPE"); !type.empty()) {
    const bool file_system = value_of(probe.get(), "USAGE") == "filesystem";
    return fmt::format("a {} of type {}", file_system ? "file system" : "signature", type);
  }
  const std::string table = value_of(probe.get(), "PTTYPE");
  return table.empty() ? table : fmt::format("a {} partition table", table);
}

}  // namespace

Task<Result<std::string>> find_signature(DiskPtr disk, Duration timeout) {
  const Result<Examination> label = co_await examine(disk);
  if (label) co_return "the label of array " + label->array.name;
  const Errc code = label.error().code;
  if (code == Errc::kCorrupt) co_return std::string("a damaged Weft label");
  if (code == Errc::kUnsupported) co_return std::string("the label of a newer Weft");
  if (code == Errc::kRefused) co_return std::string("the end of a Weft member");
  if (code != Errc::kNotFound) co_return label.error();
  const Result<StandbyMark> mark = co_await read_standby_mark(disk);
  if (mark) co_return "the mark of a standby disk of array " + mark->array_name;

  if (!is_uri(disk->path())) {
    const std::function<Result<std::string>()> probe = [path = disk->path()] {
      return probe_signature(Fd(open(path.c_str(), O_RDONLY | O_CLOEXEC)), path);
    };
    const std::optional<Result<std::string>> found = co_await run_within(timeout, probe);
    if (!found) co_return no_answer(disk->path(), timeout);
    co_return *found;
  }
  const Result<Fd> copy = co_await copy_ends(disk, kSignatureReach, false);
  if (!copy) co_return copy.error();
  co_return probe_signature(*copy, disk->path());
}

Task<Result<std::string>> find_signature_at_ends(DiskPtr disk) {
  const Result<Fd> copy = co_await copy_ends(disk, kLabelZone, false);
  if (!copy) co_return copy.error();
  co_return probe_signature(*copy, disk->path());
}

// Only the label zones are looked at. They were free of signatures when the disk joined, and no
// client's data ever lies there.
Task<Status> check_not_reused(DiskPtr disk, const Examination& label) {
  const u64 reach = label.good_copies == kLabelCopies ? kShortReach : kLabelZone;
  const Result<Fd> copy = co_await copy_ends(disk, reach, true);
  if (!copy) co_return copy.error();
  // Unless the disk has shrunk, and so ends in its data area.
  const u64 end = std::max(disk->size() - reach, kLabelZone);
  const u64 data_end = std::min(label.data_area.offset + label.data_area.length, disk->size());
  if (end < data_end) blank(*copy, end, data_end - end);
  blank_labels(*copy, disk->size(), label.good_copies == kLabelCopies);
  const Result<std::string> found = probe_signature(*copy, disk->path());
  if (!found) co_return found.error();
  // That is what a label of format 2 leaves when it is damaged. With a GPT it has another name.
  if (found->empty() || *found == "a PMBR partition table") co_return Status();
  const std::string slot = label.slot ? std::to_string(label.slot->value) : "SLOT";
  co_return fail(Errc::kRefused,
                 "{0} was a member of '{1}', but now holds {2}, and is left alone; to overwrite "
                 "that: weft replace {1} {3} {0} --force",
                 disk->path(), label.array.name, *found, slot);
}

}  // namespace weft
