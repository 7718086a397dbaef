// The block is the magic, the disk's size, the id and the array's name, and then zeros.
#include "lib/admin/standby_mark.h"

#include <algorithm>

#include "lib/base/codec.h"
#include "lib/runtime/buffer.h"
#include "lib/store/areas.h"

namespace weft {
namespace {

constexpr std::string_view kStandbyMagic = "Weft standby disk 1";

MemberOffset mark_offset(const Disk& disk, MarkCopy copy) {
  return MemberOffset(copy == MarkCopy::kFirst ? 0
                                               : round_down(disk.size(), kBlockSize) - kBlockSize);
}

Task<Status> write_both_marks(Disk& disk, ConstBytes block) {
  WEFT_CO_TRY(co_await disk.write(mark_offset(disk, MarkCopy::kLast), block));
  WEFT_CO_TRY(co_await disk.write(mark_offset(disk, MarkCopy::kFirst), block));
  co_return co_await disk.flush();
}

}  // namespace

Task<Result<StandbyMark>> read_standby_mark(DiskPtr disk, MarkCopy copy) {
  const Error none = fail(Errc::kNotFound, "{} has no standby disk's mark", disk->path());
  if (disk->size() < kMinMemberSize) co_return none;
  const Buffer block(kBlockSize);
  WEFT_CO_TRY(co_await disk->read(mark_offset(*disk, copy), block.bytes()));
  Decoder in(block.bytes());
  in.require(in.text() == kStandbyMagic);
  in.require(in.number() == disk->size());
  StandbyMark mark;
  mark.id = in.text();
  mark.array_name = in.text();
  if (!in.ok() || std::ranges::any_of(in.rest(), [](u8 byte) { return byte != 0; })) co_return none;
  co_return mark;
}

Task<Status> write_standby_mark(DiskPtr disk, StandbyMark mark) {
  Encoder out;
  out.text(kStandbyMagic);
  out.number(disk->size());
  out.text(mark.id);
  out.text(mark.array_name);
  const Buffer block = Buffer::zeroed(kBlockSize);
  std::ranges::copy(out.bytes(), block.data());
  co_return co_await write_both_marks(*disk, block.bytes());
}

Task<Status> erase_standby_mark(DiskPtr disk) {
  const ConstBytes zeros(zero_block(), kBlockSize);
  co_return co_await write_both_marks(*disk, zeros);
}

}  // namespace weft
