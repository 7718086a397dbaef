#include "lib/store/page_store.h"

#include <cstring>

#include "lib/runtime/buffer.h"

namespace weft {

std::optional<MemberOffset> PageStore::copy_beside(const PageAddress& page) const {
  if (page.level > 0 || !page.pointer.occupied || !keeps_leaves_beside()) return std::nullopt;
  const SegmentNumber segment(page.number);
  return areas_.leaf_copy(segment, areas_.place_of(segment, page.pointer.place),
                          channel_.disk()->size());
}

Task<bool> PageStore::read_beside(PageAddress page, IoClass io_class, u8* contents) {
  const std::optional<MemberOffset> beside = copy_beside(page);
  if (!beside) co_return false;
  Transfers read(io_class);
  read.read(channel_, *beside, contents, page.pointer.page.checksum);
  co_await read.run();
  co_return read.verified(0);
}

// All copies are read, since they lie side by side, so that none stays bad unnoticed.
Task<PageRead> PageStore::read_copies(PageAddress page, IoClass io_class, u8* contents) {
  const Areas::PageCopies copies = areas_.page(page.level, page.number, page.pointer.second);
  // While the index is being filled, only the copy in the table is expected.
  const size_t expected = areas_.indexed ? copies.size() : 1;
  const Buffer buffer = Buffer::zeroed(copies.size() * kBlockSize);
  Transfers reads(io_class);
  for (size_t i = 0; i < copies.size(); ++i)
    reads.read(channel_, copies[i], buffer.block(i), page.pointer.page.checksum);
  co_await reads.run();

  PageRead outcome;
  size_t best = 0;
  for (size_t i = 0; i < copies.size(); ++i) {
    if (reads.verified(i) || (!outcome.good && !reads.failed(i))) best = i;
    outcome.good = outcome.good || reads.verified(i);
    outcome.damaged = outcome.damaged || (i < expected && !reads.verified(i));
    outcome.read_error = outcome.read_error || (i < expected && reads.failed(i));
  }
  std::memcpy(contents, buffer.block(best), kBlockSize);
  if (!outcome.good || !repairs_) co_return outcome;
  Transfers writes;
  for (size_t i = 0; i < copies.size(); ++i) {
    if (!reads.verified(i)) writes.write(channel_, copies[i], contents);
  }
  co_await writes.run();
  co_return outcome;
}

Task<PageRead> PageStore::read(PageAddress page, IoClass io_class, u8* contents) {
  const bool beside_first = io_class == IoClass::kClient && copy_beside(page).has_value();
  if (beside_first) {
    const bool good = co_await read_beside(page, io_class, contents);
    if (good) co_return PageRead{.good = true, .beside = true};
  }
  PageRead outcome;
  // A read that fails has been tried twice already.
  for (int attempt = 0; attempt < 2 && !outcome.good && !outcome.read_error; ++attempt)
    outcome = co_await read_copies(page, io_class, contents);

  Transfers writes;
  if (outcome.good && beside_first && repairs_) {
    writes.write(channel_, *copy_beside(page), contents);
    outcome.beside = true;
  } else if (!outcome.good && !beside_first && copy_beside(page)) {
    outcome.good = co_await read_beside(page, io_class, contents);
    outcome.beside = outcome.good;
    if (outcome.good && repairs_) write(page, contents, false, writes);
  }
  co_await writes.run();
  co_return outcome;
}

bool PageStore::write(const PageAddress& page, const u8* contents, bool beside,
                      Transfers& writes) const {
  for (const MemberOffset copy : areas_.page(page.level, page.number, page.pointer.second))
    writes.write(channel_, copy, contents);
  const std::optional<MemberOffset> copy = beside ? copy_beside(page) : std::nullopt;
  if (copy) writes.write(channel_, *copy, contents);
  return copy.has_value();
}

}  // namespace weft
