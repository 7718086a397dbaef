// Finds a member's pages and blocks on its disk, by the rules of docs/format.md. It takes only the
// label's fields from the engine's code, and knows only a member's first region.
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
  u64 block = 0;   // Where it lies on the medium.
  u64 copies = 1;  // Side by side.
  // The blocks of the data area whose entries lie under it.
  MemberBlock first;
  MemberBlock end;
  u32 place_code = 0;  // Of its pointer.
};

class MemberReader {
 public:
  MemberReader(const Medium& medium, Label label) : medium_(medium), label_(std::move(label)) {
    for (u64 pages = divide_up(label_.areas.entries(), segment());; pages = divide_up(pages, 256)) {
      starts_.push_back(starts_.back() + pages);
      if (pages == 1 && starts_.size() > 2) break;
    }
  }

  [[nodiscard]] u64 segment() const { return label_.areas.segment_blocks; }
  [[nodiscard]] size_t levels() const { return starts_.size() - 1; }
  [[nodiscard]] u64 first_data_block() const {
    return after_journal() + (label_.areas.indexed ? 4 * inner_pages() : 0);
  }
  // Of the page that a block of the medium is a place for. The leaves are level 0.
  [[nodiscard]] std::optional<size_t> level_of(u64 block) const {
    std::optional<u64> page;
    if (block >= kTable && block < kTable + 2 * starts_.back())
      page = (block - kTable) % starts_.back();
    if (block >= after_journal() && block < first_data_block())
      page = starts_[1] + (block - after_journal()) / 2 % inner_pages();
    if (!page) return std::nullopt;
    return std::ranges::upper_bound(starts_, *page) - starts_.begin() - 1;
  }

  // The pages that lead to a block's entry: the root first, the leaf last. Empty if the way there
  // is unset or damaged.
  [[nodiscard]] std::vector<TablePage> pages_above(MemberBlock block) const {
    std::vector<TablePage> way;
    Pointer pointer = label_.root;
    BlockData page;
    for (size_t level = levels(); level-- > 0;) {
      const u64 under = segment() << (8 * level);
      const u64 number = block.value / under;
      TablePage found{kTable + (pointer.second ? starts_.back() : 0) + starts_[level] + number, 1,
                      MemberBlock(number * under), MemberBlock((number + 1) * under),
                      pointer.place};
      if (level > 0 && label_.areas.indexed) {
        const u64 rank =
            (pointer.second ? inner_pages() : 0) + starts_[level] - starts_[1] + number;
        found.block = after_journal() + 2 * rank;
        found.copies = 2;
      }
      medium_.image.read(found.block, page.data());
      if (!pointer.page.checksum.stored() || Checksum::of(page.data()) != pointer.page.checksum ||
          medium_.bad_blocks.contains(found.block)) {
        return {};
      }
      way.push_back(found);
      if (level > 0) pointer = Pointer::load(&page[block.value / (under / 256) % 256 * 16]);
    }
    return way;
  }

  // Where a block lies on the medium, going by the last checkpoint. `code` is from its leaf's
  // pointer.
  [[nodiscard]] u64 block_at(MemberBlock block, u32 code) const {
    if (!label_.areas.indexed) return after_journal() + block.value;
    const u64 number = block.value / segment();
    const u64 rank = block.value % segment();
    u64 place = code == 0 ? label_.areas.regions[0].spare_places + number : code - 1;
    const auto& moves = label_.placement.moves;
    if (const auto move = moves.find(SegmentNumber(number)); move != moves.end())
      place = (move->second.moved[rank] ? move->second.to : move->second.from).value;
    return first_data_block() + place * (segment() + 1) + rank + (rank >= segment() / 2 ? 1 : 0);
  }
  [[nodiscard]] u32 code_of(MemberBlock block) const {
    const std::vector<TablePage> way = pages_above(block);
    return way.empty() ? 0 : way.back().place_code;
  }

 private:
  static constexpr u64 kTable = kMiB / kBlockSize;

  [[nodiscard]] u64 after_journal() const {
    return kTable + label_.areas.table_blocks + label_.areas.journal_blocks;
  }
  [[nodiscard]] u64 inner_pages() const { return starts_.back() - starts_[1]; }

  const Medium& medium_;
  Label label_;
  std::vector<u64> starts_{0};  // The first page of each level, and then the count of all.
};

inline std::vector<TablePage> pages_above(const Medium& medium, MemberBlock block) {
  const std::optional<Label> label = label_on(medium);
  return label ? MemberReader(medium, *label).pages_above(block) : std::vector<TablePage>();
}

}  // namespace weft::sim
