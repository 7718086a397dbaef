// Finds the pages of a member's table on its disk, by the rules of docs/format.md.
#pragma once

#include <optional>
#include <vector>

#include "lib/store/label.h"
#include "tests/sim/sim_disk.h"

namespace weft::sim {

// The newer of the two labels at the front.
inline std::optional<Label> label_on(const Medium& medium) {
  std::optional<Label> newest;
  const Buffer bytes(16 * kBlockSize);
  for (const u64 copy : {u64{0}, kMaxLabelSize / kBlockSize}) {
    for (u64 i = 0; i < 16; ++i) medium.image.read(copy + i, bytes.block(i));
    const Result<Label> label = decode_label(bytes.bytes());
    if (label && (!newest || label->serial > newest->serial)) newest = *label;
  }
  return newest;
}

struct TablePage {
  u64 block = 0;  // Where it lies on the medium.
  // The medium's blocks whose entries lie under it.
  u64 first = 0;
  u64 end = 0;
};

// The pages that lead to the entry of a block of the medium: the root first, the leaf last.
// Empty if the way there is unset or damaged.
inline std::vector<TablePage> pages_above(const Medium& medium, u64 block) {
  const std::optional<Label> label = label_on(medium);
  if (!label) return {};
  const u64 origin = label->areas.data(MemberBlock(0)).value / kBlockSize;
  std::vector<u64> starts{0};
  for (u64 pages = divide_up(label->areas.data_blocks, 341);; pages = divide_up(pages, 256)) {
    starts.push_back(starts.back() + pages);
    if (pages == 1 && starts.size() > 2) break;
  }
  std::vector<TablePage> way;
  Pointer pointer = label->root;
  BlockData page;
  for (size_t level = starts.size() - 1; level-- > 0;) {
    const u64 under = u64{341} << (8 * level);
    const u64 number = (block - origin) / under;
    const u64 place =
        kMiB / kBlockSize + (pointer.second ? starts.back() : 0) + starts[level] + number;
    medium.image.read(place, page.data());
    if (!pointer.page.checksum.stored() || Checksum::of(page.data()) != pointer.page.checksum ||
        medium.bad_blocks.contains(place)) {
      return {};
    }
    way.push_back({place, origin + number * under, origin + (number + 1) * under});
    if (level > 0) pointer = Pointer::load(&page[(block - origin) / (under / 256) % 256 * 16]);
  }
  return way;
}

}  // namespace weft::sim
