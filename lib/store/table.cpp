#include "lib/store/table.h"

#include <algorithm>
#include <bit>
#include <cstring>

#include "lib/io/buffer.h"
#include "lib/store/areas.h"

namespace weft {
namespace {

static_assert(std::endian::native == std::endian::little, "entries are copied as they are stored");

constexpr u64 kEntrySize = u64{2} * Sum::kSize;
constexpr u64 kLeafEntries = kBlockSize / kEntrySize;
constexpr u64 kFanout = kBlockSize / Pointer::kSize;
constexpr size_t kWrittenTogether = 64;
constexpr size_t kMostDamagedPages = 4096;

BlockEntry load_entry(const u8* bytes) {
  u64 low = 0;
  u32 high = 0;
  std::memcpy(&low, bytes, sizeof low);
  std::memcpy(&high, bytes + sizeof low, sizeof high);
  return {{low << 16 >> 16}, Stamp(low >> 48 | u64{high} << 16)};
}

void store_entry(u8* bytes, BlockEntry entry) {
  std::memcpy(bytes, &entry.sum.value, Sum::kSize);
  std::memcpy(bytes + Sum::kSize, &entry.stamp.value, Sum::kSize);
}

u8* entry_in(Page& leaf, MemberBlock block) {
  return leaf.bytes.data() + block.value % kLeafEntries * kEntrySize;
}

// The first page of each level, and then the total.
std::vector<u64> level_bounds(u64 entries) {
  u64 pages = divide_up(std::max<u64>(entries, 1), kLeafEntries);
  std::vector<u64> bounds{0, pages};
  do {
    pages = divide_up(pages, kFanout);
    bounds.push_back(bounds.back() + pages);
  } while (pages > 1);
  return bounds;
}

u64 entries_under(u32 level) { return kLeafEntries << (8 * level); }
static_assert(kFanout == 1 << 8);

void fill_lost(Page& page, Stamp stamp) {
  const Pointer lost{.page = {Sum::lost(), stamp}, .occupied = true};
  for (u64 i = 0; i < (page.level == 0 ? kLeafEntries : kFanout); ++i) {
    if (page.level == 0) {
      store_entry(page.bytes.data() + i * kEntrySize, lost.page);
    } else {
      lost.store(page.bytes.data() + i * Pointer::kSize);
    }
  }
}

bool is_occupied(const Page& page) {
  for (u64 i = 0; i < (page.level == 0 ? kLeafEntries : kFanout); ++i) {
    if (page.level == 0 ? load_entry(page.bytes.data() + i * kEntrySize).sum != Sum::zero()
                        : Pointer::load(page.bytes.data() + i * Pointer::kSize).occupied) {
      return true;
    }
  }
  return false;
}

bool matches(const Pointer& pointer, Interest interest) {
  return interest.after ? pointer.page.stamp > *interest.after : pointer.occupied;
}

}  // namespace

Pointer Pointer::load(const u8* bytes) {
  return {load_entry(bytes), (bytes[kEntrySize] & 1) != 0, (bytes[kEntrySize] & 2) != 0};
}

void Pointer::store(u8* bytes) const {
  store_entry(bytes, page);
  bytes[kEntrySize] = (second ? 1 : 0) | (occupied ? 2 : 0);
}

u64 SumTable::blocks_for(u64 entries) { return 2 * level_bounds(entries).back(); }

SumTable::SumTable(Channel& channel, PageCache& cache, u64 entries, Pointer root, Stamp applied,
                   PageSink on_page)
    : channel_(channel),
      cache_(cache),
      entries_(entries),
      level_start_(level_bounds(entries)),
      sealed_root_(root),
      applied_(applied),
      on_page_(std::move(on_page)) {
  level_start_.pop_back();
  root.store(root_.data());
}

SumTable::~SumTable() {
  for (const auto& [key, page] : pages_) cache_.remove(*page);
}

Page* SumTable::cached(u32 level, u64 number) {
  const auto found = pages_.find(level_start_[level] + number);
  if (found == pages_.end()) return nullptr;
  found->second->referenced = true;
  return found->second.get();
}

Page* SumTable::cached_leaf(MemberBlock block) {
  WEFT_CHECK(block.value < entries_);
  const u64 number = block.value / kLeafEntries;
  Page*& recent = recent_leaves_[number % recent_leaves_.size()];
  if (recent == nullptr || recent->number != number) recent = cached(0, number);
  if (recent == nullptr || recent->loading) return nullptr;
  recent->referenced = true;
  return recent;
}

std::optional<BlockEntry> SumTable::try_get(MemberBlock block) {
  Page* leaf = cached_leaf(block);
  if (leaf == nullptr) return std::nullopt;
  return load_entry(entry_in(*leaf, block));
}

bool SumTable::try_set(MemberBlock block, BlockEntry entry) {
  Page* leaf = cached_leaf(block);
  if (leaf == nullptr) return false;
  store_entry(entry_in(*leaf, block), entry);
  for (Page* page = leaf; page != nullptr; page = page->parent) {
    Pointer pointer = Pointer::load(pointer_to(*page));
    // Then the same holds all the way up.
    if (page->dirty && pointer.page.stamp >= entry.stamp &&
        (pointer.occupied || entry.sum == Sum::zero()))
      break;
    if (pointer.page.stamp < applied_) pointer.second = !pointer.second;
    pointer.page.stamp = std::max({pointer.page.stamp, entry.stamp, applied_});
    pointer.occupied = pointer.occupied || entry.sum != Sum::zero();
    pointer.store(pointer_to(*page));
    page->dirty = true;
  }
  return true;
}

Task<BlockEntry> SumTable::get(MemberBlock block) {
  WEFT_CHECK(block.value < entries_);
  Page* leaf = co_await load(0, block.value / kLeafEntries);
  --leaf->pins;
  co_return load_entry(entry_in(*leaf, block));
}

Task<> SumTable::set(MemberBlock block, BlockEntry entry) {
  if (try_set(block, entry)) co_return;
  Page* leaf = co_await load(0, block.value / kLeafEntries);
  --leaf->pins;
  WEFT_CHECK(try_set(block, entry));
}

Task<MemberBlock> SumTable::find(MemberBlock from, MemberBlock end, Interest interest) {
  if (!matches(Pointer::load(root_.data()), interest)) co_return end;
  const auto top = static_cast<u32>(level_start_.size() - 1);
  u32 level = top;
  for (u64 block = from.value; block < end.value;) {
    Page* page = co_await load(level, block / entries_under(level));
    --page->pins;
    const u64 step = entries_under(level - 1);
    const u64 page_end = std::min(end.value, (page->number + 1) * entries_under(level));
    while (block < page_end &&
           !matches(Pointer::load(page->bytes.data() + block / step % kFanout * Pointer::kSize),
                    interest)) {
      block = round_down(block, step) + step;
    }
    if (block >= page_end) {
      level = top;
    } else if (--level == 0) {
      co_return MemberBlock(block);
    }
  }
  co_return end;
}

Task<Page*> SumTable::load(u32 level, u64 number) {
  Page* page = cached(level, number);
  if (page == nullptr) {
    Page* parent = nullptr;
    if (level + 1 < level_start_.size()) parent = co_await load(level + 1, number / kFanout);
    co_await cache_.make_room();
    page = cached(level, number);
    if (page == nullptr) {
      page = (pages_[level_start_[level] + number] = std::make_unique<Page>()).get();
      page->table = this;
      page->parent = parent;  // Keeps the pin.
      page->level = level;
      page->number = number;
      page->pins = 1;
      page->loading = true;
      cache_.add(*page);
      co_await fill(*page);
      page->loading = false;
      loaded_.notify_all();
      co_return page;
    }
    if (parent != nullptr) --parent->pins;
  }
  ++page->pins;
  while (page->loading) co_await loaded_.wait();
  co_return page;
}

Task<> SumTable::fill(Page& page) {
  const Pointer pointer = Pointer::load(pointer_to(page));
  if (pointer.page.sum == Sum::zero()) co_return;
  if (pointer.page.sum.stored()) {
    const Buffer copy(kBlockSize);
    bool readable = co_await channel_.read(place_of(page, pointer), copy.bytes());
    if (!readable) readable = co_await channel_.read(place_of(page, pointer), copy.bytes());
    const u64 key = level_start_[page.level] + page.number;
    if (readable && Sum::of(copy.data()) == pointer.page.sum) {
      std::memcpy(page.bytes.data(), copy.data(), kBlockSize);
      damaged_.erase(key);
      on_page_(key, PageFate::kGood);
      co_return;
    }
    if (!channel_.failure() && damaged_.size() < kMostDamagedPages && damaged_.insert(key).second)
      on_page_(key, readable ? PageFate::kWrong : PageFate::kUnread);
  }
  fill_lost(page, pointer.page.stamp);
}

// Writes a copy, so that the page can be set meanwhile.
Task<> SumTable::write_page(Page& page) {
  const Buffer copy(kBlockSize);
  std::memcpy(copy.data(), page.bytes.data(), kBlockSize);
  Pointer pointer = Pointer::load(pointer_to(page));
  pointer.page.sum = Sum::of(copy.data());
  pointer.occupied = is_occupied(page);
  pointer.store(pointer_to(page));
  page.dirty = false;
  damaged_.erase(level_start_[page.level] + page.number);
  ++page.pins;
  Transfers transfers;
  transfers.write(channel_, place_of(page, pointer), copy.data());
  co_await transfers.run();
  --page.pins;
}

Task<> SumTable::write_dirty() {
  std::vector<std::pair<u64, Page*>> dirty;
  for (const auto& [key, page] : pages_) {
    if (page->dirty) dirty.emplace_back(key, page.get());
  }
  std::ranges::sort(dirty);  // Children first: starting a write completes the parent's pointer.
  Group writes;
  for (const auto& [key, page] : dirty) {
    if (writes.running() == kWrittenTogether) co_await writes.join(kWrittenTogether / 2);
    writes.spawn(write_page(*page));
  }
  co_await writes.join();
}

void SumTable::seal(Stamp applied) {
  sealed_root_ = Pointer::load(root_.data());
  WEFT_CHECK(applied > sealed_root_.page.stamp && applied > applied_);
  applied_ = applied;
}

void SumTable::evict(Page& page) {
  WEFT_CHECK(page.pins == 0 && !page.dirty);
  if (page.parent != nullptr) --page.parent->pins;
  if (Page*& recent = recent_leaves_[page.number % recent_leaves_.size()]; recent == &page)
    recent = nullptr;
  cache_.remove(page);
  pages_.erase(level_start_[page.level] + page.number);
}

u8* SumTable::pointer_to(const Page& page) {
  if (page.parent == nullptr) return root_.data();
  return page.parent->bytes.data() + page.number % kFanout * Pointer::kSize;
}

// All first places come before all second ones, so that neighbours are written in one command.
MemberOffset SumTable::place_of(const Page& page, const Pointer& pointer) const {
  const u64 pages = level_start_.back() + 1;
  return Areas::table((pointer.second ? pages : 0) + level_start_[page.level] + page.number);
}

}  // namespace weft
