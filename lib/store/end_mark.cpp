#include "lib/store/end_mark.h"

#include <algorithm>

#include "lib/base/hash.h"

namespace weft {
namespace {

constexpr u64 kEndMarkMagic = 0x444e454a54464557;  // "WEFTJEND"
constexpr u64 kMostBlocksPerMark = 128;

u64 end_mark_hash(u64 secret, const Uuid& member, u64 block) {
  Encoder out;
  member.encode(out);
  out.fixed(block, 8);
  return hash(out.bytes(), secret);
}

}  // namespace

Buffer make_end_mark(u64 secret, const Uuid& member, u64 block) {
  Encoder out;
  out.fixed(kEndMarkMagic, 8);
  out.fixed(end_mark_hash(secret, member, block), 8);
  Buffer mark = Buffer::zeroed(kBlockSize);
  // In every sector, so that a write which reached any part of the block has destroyed it.
  for (u64 at = 0; at < kBlockSize; at += kSectorSize)
    std::ranges::copy(out.bytes(), mark.data() + at);
  return mark;
}

bool is_end_mark(const u8* contents, u64 secret, const Uuid& member, u64 block) {
  const ConstBytes bytes(contents, kBlockSize);
  return Decoder(bytes).fixed(8) == kEndMarkMagic &&
         std::ranges::equal(bytes, make_end_mark(secret, member, block).bytes());
}

u64 end_mark_after(u64 used, u64 journal_blocks) {
  const u64 step = std::clamp<u64>(journal_blocks / 4, 1, kMostBlocksPerMark);
  return round_up(std::max<u64>(used, 1), step);
}

}  // namespace weft
