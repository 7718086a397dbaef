#include "lib/store/table.h"

#include <algorithm>
#include <cstring>

#include "lib/runtime/buffer.h"
#include "lib/store/page_rebuild.h"

namespace weft {
namespace {

constexpr size_t kWrittenTogether = 64;
constexpr u64 kStreamGapPages = 32;  // A stream passes over a few tiles of parity or spare space.
constexpr size_t kMostDamagedPages = 1024;
constexpr Duration kUnreadFor = std::chrono::seconds(1);  // Unless a loss is at stake.

bool is_due(const Page& page, Instant fresh) {
  return page.unread && (page.read_at < fresh || now() >= page.retry_at);
}

static_assert(kFanout == 1 << 8);

// Children sort before their parents, and a leaf's key is its number.
u64 key_of(u32 level, u64 number) { return u64{level} << 56 | number; }
u64 key_of(const Page& page) { return key_of(page.level, page.number); }

u32 top_level(const PageCounts& counts) {
  return kMaxLevels - 1 - static_cast<u32>(std::ranges::count(counts, 0));
}

Pointer child_of(const Page& parent, u64 number) {
  return Pointer::load(parent.bytes.data() + number % kFanout * Pointer::kSize);
}

void fill_lost(Page& page, const Pointer& pointer) {
  Pointer lost{.page = {Checksum::lost(), pointer.page.sequence}, .occupied = true};
  if (pointer.place != 0) lost.place = page.level == 1 ? kUnknownPlaceCode : 1;
  for (u64 i = 0; i < (page.level == 0 ? kLeafEntries : kFanout); ++i) {
    if (page.level == 0) {
      store_entry(page.bytes.data() + i * kEntrySize, lost.page);
    } else {
      lost.store(page.bytes.data() + i * Pointer::kSize);
    }
  }
  if (page.level == 0) store_word(page.bytes.data() + kLeafPlaceAt, pointer.place);
}

bool matches(const Pointer& pointer, ScanFilter filter) {
  return filter.after ? pointer.page.sequence > *filter.after : pointer.occupied;
}

}  // namespace

ChecksumTable::ChecksumTable(Channel& channel, PageCache& cache, const Areas& areas, Pointer root,
                             Sequence applied, PageSink on_page)
    : channel_(channel),
      cache_(cache),
      areas_(areas),
      counts_(page_counts(areas.entries(), areas.segment_blocks)),
      top_(top_level(counts_)),
      sealed_root_(root),
      applied_(applied),
      on_page_(std::move(on_page)) {
  root.store(root_.data());
}

// Each new level's root has the old one as its first child. Both its places are unused, so it does
// not matter which it is written to.
void ChecksumTable::grow() {
  counts_ = page_counts(areas_.entries(), areas_.segment_blocks);
  for (; top_ < top_level(counts_); ++top_) {
    Page* old = cached(top_, 0);
    Page& root = add_page(top_ + 1, 0, nullptr);
    std::ranges::copy(root_, root.bytes.begin());
    const Pointer pointer = pointer_for(root.bytes.data(), root.level, false);
    pointer.store(root_.data());
    if (pointer.page.sequence != Sequence()) mark_dirty(root);
    if (old == nullptr) continue;
    old->parent = &root;
    ++root.pins;
  }
}

ChecksumTable::~ChecksumTable() {
  for (const auto& [key, page] : pages_) cache_.remove(*page);
}

Page* ChecksumTable::cached(u32 level, u64 number) {
  const auto found = pages_.find(key_of(level, number));
  if (found == pages_.end()) return nullptr;
  found->second->referenced = true;
  return found->second.get();
}

Page* ChecksumTable::cached_leaf(MemberBlock block) {
  WEFT_CHECK(block.value < areas_.entries());
  const u64 number = areas_.segment_of(block).value;
  Page*& recent = recent_leaves_[number % recent_leaves_.size()];
  if (recent == nullptr || recent->number != number) recent = cached(0, number);
  if (recent == nullptr || recent->loading) return nullptr;
  recent->referenced = true;
  return recent;
}

u8* ChecksumTable::entry_in(u8* leaf, MemberBlock block) const {
  return leaf + (block - areas_.start_of(areas_.segment_of(block))) * kEntrySize;
}

std::optional<BlockEntry> ChecksumTable::try_get(MemberBlock block) {
  Page* leaf = cached_leaf(block);
  if (leaf == nullptr || is_due(*leaf, Instant::min())) return std::nullopt;
  return load_entry(entry_in(leaf->bytes.data(), block));
}

// Recovery may replay what was applied, and not every entry takes the newest sequence number.
void ChecksumTable::set_in_copy(u8* leaf, MemberBlock block, BlockEntry entry,
                                std::optional<SegmentPlace> place) const {
  u8* stored = entry_in(leaf, block);
  entry.sequence = std::max({entry.sequence, applied_, load_entry(stored).sequence});
  store_entry(stored, entry);
  if (place) store_word(leaf + kLeafPlaceAt, areas_.code_of(areas_.segment_of(block), *place));
}

bool ChecksumTable::try_set(MemberBlock block, BlockEntry entry,
                            std::optional<SegmentPlace> place) {
  Page* leaf = cached_leaf(block);
  if (leaf == nullptr || leaf->unread) return false;
  set_in_copy(leaf->bytes.data(), block, entry, place);
  const Sequence sequence = std::max(entry.sequence, applied_);
  const u32 code = load_word(leaf->bytes.data() + kLeafPlaceAt);
  for (Page* page = leaf; page != nullptr; page = page->parent) {
    const Pointer before = Pointer::load(pointer_to(*page));
    Pointer pointer = before;
    if (pointer.page.sequence < applied_) pointer.second = !pointer.second;
    pointer.page.sequence = std::max(pointer.page.sequence, sequence);
    pointer.occupied = pointer.occupied || entry.checksum != Checksum::zero();
    pointer.place = page == leaf ? code : std::max(pointer.place, std::min<u32>(code, 1));
    if (page->dirty && pointer == before) break;  // Then the same holds all the way up.
    pointer.store(pointer_to(*page));
    mark_dirty(*page);
  }
  return true;
}

void ChecksumTable::mark_dirty(Page& page) {
  if (!std::exchange(page.dirty, true)) dirty_.insert(key_of(page));
}

Task<BlockEntry> ChecksumTable::get(MemberBlock block, IoClass io_class) {
  WEFT_CHECK(block.value < areas_.entries());
  Page* leaf = co_await load(0, areas_.segment_of(block).value, Instant::min(), io_class);
  --leaf->pins;
  co_return load_entry(entry_in(leaf->bytes.data(), block));
}

Task<> ChecksumTable::set(MemberBlock block, BlockEntry entry, std::optional<SegmentPlace> place) {
  while (!try_set(block, entry, place)) co_await await_settable(block);
}

std::optional<SegmentPlace> ChecksumTable::try_place(SegmentNumber segment) {
  if (Pointer::load(root_.data()).place == 0) return areas_.home(segment);
  if (const Page* leaf = cached_leaf(areas_.start_of(segment)); leaf != nullptr && !leaf->unread)
    return areas_.place_of(segment, load_word(leaf->bytes.data() + kLeafPlaceAt));
  u32 code = 1;
  for (u32 level = top_; level > 0 && code != 0; --level) {
    const Page* page = cached(level, segment.value >> (8 * level));
    if (page == nullptr || page->loading || page->unread) return std::nullopt;
    code = child_of(*page, segment.value >> (8 * (level - 1))).place;
  }
  return areas_.place_of(segment, code);
}

Task<SegmentPlace> ChecksumTable::place(SegmentNumber segment) {
  if (const std::optional<SegmentPlace> known = try_place(segment)) co_return *known;
  Page* parent = co_await load(1, segment.value / kFanout);
  --parent->pins;
  co_return areas_.place_of(segment, child_of(*parent, segment.value).place);
}

bool ChecksumTable::is_worth_loading(const Page& parent, u64 number) const {
  const u64 key = key_of(parent.level - 1, number);
  return !parent.loading && !parent.unread && child_of(parent, number).page.checksum.stored() &&
         !pages_.contains(key) && !damaged_.contains(key) && !unread_.contains(key);
}

Page& ChecksumTable::add_loaded(Page& parent, u64 number, const u8* contents) {
  ++parent.pins;
  Page& page = add_page(parent.level - 1, number, &parent);
  page.referenced = true;
  std::memcpy(page.bytes.data(), contents, kBlockSize);
  return page;
}

std::optional<MemberOffset> ChecksumTable::leaf_to_read(SegmentNumber segment) {
  const Page* parent = keeps_leaves_beside() ? cached(1, segment.value / kFanout) : nullptr;
  if (parent == nullptr || !is_worth_loading(*parent, segment.value)) return std::nullopt;
  return store_.copy_beside({0, segment.value, child_of(*parent, segment.value)});
}

Task<> ChecksumTable::offer_leaf(SegmentNumber segment, const u8* contents) {
  co_await cache_.make_room();
  Page* parent = cached(1, segment.value / kFanout);
  if (parent == nullptr || !is_worth_loading(*parent, segment.value)) co_return;
  const Checksum checksum = Checksum::of(contents);
  if (checksum == child_of(*parent, segment.value).page.checksum)
    add_loaded(*parent, segment.value, contents).beside = checksum;
}

Buffer ChecksumTable::copy_leaf(SegmentNumber segment) {
  const Page* leaf = cached_leaf(areas_.start_of(segment));
  if (leaf == nullptr || leaf->unread) return {};
  Buffer copy(kBlockSize);
  std::ranges::copy(leaf->bytes, copy.data());
  return copy;
}

void ChecksumTable::note_beside(SegmentNumber segment, Checksum checksum) {
  if (Page* leaf = cached_leaf(areas_.start_of(segment))) leaf->beside = checksum;
}

// A page that is not in memory is as its pointer says. So contents that verify against the pointer
// as it is now are right, whatever has happened to the page since they were read.
Task<> ChecksumTable::load_group(u32 level, u64 number, u64 pages) {
  const Permit one_at_a_time = co_await loading_around_.acquire();
  const u64 first = round_down(number, pages);
  if (level == top_) {
    Page* root = co_await load(top_, 0);
    --root->pins;
    co_return;
  }
  if ((level == 0 && pages_.contains(number)) || failed_groups_.contains(key_of(level, first))) {
    co_return;
  }
  Page* parent = co_await load(level + 1, number / kFanout);
  const auto is_wanted = [&](u64 page) { return is_worth_loading(*parent, page); };
  std::vector<u64> wanted;
  const u64 end = level > 0 || is_wanted(number) ? std::min(first + pages, counts_.at(level)) : 0;
  for (u64 page = first; page < end; ++page) {
    if (is_wanted(page)) wanted.push_back(page);
  }
  const u64 copies = areas_.page(level, first, false).size();
  const Permit memory = co_await cache_.begin_bulk_read(wanted.size() * copies);
  const Buffer contents = Buffer::zeroed(wanted.size() * copies * kBlockSize);
  Transfers reads;
  for (size_t i = 0; i < wanted.size() * copies; ++i) {
    const u64 page = wanted[i / copies];
    const MemberOffset place = areas_.page(level, page, child_of(*parent, page).second)[i % copies];
    reads.read_if_easy(channel_, place, contents.block(i));
  }
  co_await reads.run();
  for (size_t i = 0; i < wanted.size(); ++i) {
    co_await cache_.make_room();
    bool good = is_wanted(wanted[i]);
    for (size_t read = i * copies; read < (i + 1) * copies; ++read) {
      if (reads.failed(read) && failed_groups_.size() == kMostDamagedPages) failed_groups_.clear();
      if (reads.failed(read)) failed_groups_.insert(key_of(level, first));
      good = good && !reads.failed(read) &&
             Checksum::of(contents.block(read)) == child_of(*parent, wanted[i]).page.checksum;
    }
    if (good) add_loaded(*parent, wanted[i], contents.block(i * copies));
  }
  --parent->pins;
}

Task<bool> ChecksumTable::verify_index(u64 group) {
  Page* parent = co_await load(std::min<u32>(top_, 2), group, now());
  bool complete = !parent->unread;
  const u64 end = top_ == 1 ? 0 : std::min((group + 1) * kFanout, counts_[1]);
  for (u64 number = group * kFanout; number < end; ++number) {
    if (!child_of(*parent, number).page.checksum.stored()) continue;
    Page* page = co_await load(1, number, now());
    complete = complete && !page->unread;
    --page->pins;
  }
  --parent->pins;
  co_return complete;
}

bool ChecksumTable::follows_loaded(MemberBlock block) const {
  const u64 number = areas_.segment_of(block).value;
  for (u64 back = 1; back <= std::min(number, kStreamGapPages); ++back) {
    if (pages_.contains(number - back)) return true;
  }
  return false;
}

bool ChecksumTable::is_unread(MemberBlock block) {
  const Page* leaf = cached_leaf(block);
  return leaf != nullptr && leaf->unread;
}

UnreadPage* ChecksumTable::unread_page(MemberBlock block) {
  for (u32 level = top_ + 1; level-- > 0;) {
    const auto found = unread_.find(key_of(level, block.value / entries_under(level)));
    if (found != unread_.end()) return &found->second;
  }
  return other_unread_ ? &*other_unread_ : nullptr;
}

Task<bool> ChecksumTable::reread(MemberBlock block) {
  Page* leaf = co_await load(0, areas_.segment_of(block).value, now() + Duration(1));
  --leaf->pins;
  co_return leaf->unread;
}

bool ChecksumTable::is_overdue(MemberBlock block) {
  const UnreadPage* page = unread_page(block);
  return page != nullptr && now() >= page->since + channel_.retry_time(page->needed_at.has_value());
}

// The member must answer before and after the last try, or the fault may not be this page's.
Task<bool> ChecksumTable::give_up(MemberBlock block) {
  // Several at once could each find the page being read by another, for ever.
  const Permit one_at_a_time = co_await giving_up_.acquire();
  for (;;) {
    bool answers = co_await channel_.answers();
    Page* leaf = co_await load(0, areas_.segment_of(block).value, now() + Duration(1));
    if (answers && leaf->unread) answers = co_await channel_.answers();
    --leaf->pins;
    if (!leaf->unread) co_return true;
    if (!answers) co_return false;

    Page* top = leaf;
    while (top->parent != nullptr && top->parent->unread) top = top->parent;
    // It has been read meanwhile, or is being read.
    if (top->loading || !Pointer::load(pointer_to(*top)).page.checksum.stored() ||
        !(unread_.contains(key_of(*top)) || other_unread_.has_value())) {
      continue;
    }
    for (Page* page = leaf; page != top->parent; page = page->parent) page->unread = false;
    report(*top, PageFate::kGivenUp, true);
    co_return true;
  }
}

Task<bool> ChecksumTable::make_settable(MemberBlock block) {
  const bool unread = co_await reread(block);
  if (!unread) co_return true;
  if (!is_overdue(block)) co_return false;
  const bool given_up = co_await give_up(block);
  if (!given_up) channel_.fail_unreadable();
  co_return true;
}

Task<> ChecksumTable::await_settable(MemberBlock block) {
  for (;;) {
    const bool settable = co_await make_settable(block);
    if (settable) co_return;
    co_await sleep_for(kReadRetryDelay);
  }
}

Task<MemberBlock> ChecksumTable::find(MemberBlock from, MemberBlock end, ScanFilter filter) {
  if (!matches(Pointer::load(root_.data()), filter)) co_return end;
  u32 level = top_;
  for (u64 block = from.value; block < end.value;) {
    Page* page = co_await load(level, block / entries_under(level));
    bool deferred = false;
    if (page->unread && filter.after) deferred = co_await defer(*page, MemberBlock(block));
    --page->pins;
    const u64 step = entries_under(level - 1);
    const u64 page_end = std::min(end.value, (page->number + 1) * entries_under(level));
    if (deferred) block = page_end;
    while (block < page_end && !matches(child_of(*page, block / step), filter))
      block = round_down(block, step) + step;
    level = block < page_end ? level - 1 : top_;
    if (level == 0) co_return MemberBlock(block);
  }
  co_return end;
}

Task<bool> ChecksumTable::defer(Page& page, MemberBlock block) {
  if (is_overdue(block)) {
    const bool answers = co_await channel_.answers();
    if (!answers) channel_.fail_unreadable();
    co_return !answers;
  }
  report(page, PageFate::kDeferred, true);
  co_return true;
}

Task<Page*> ChecksumTable::load(u32 level, u64 number, Instant fresh, IoClass io_class) {
  Page* page = cached(level, number);
  if (page == nullptr) {
    Page* parent = nullptr;
    if (level < top_) parent = co_await load(level + 1, number / kFanout, fresh, io_class);
    co_await cache_.make_room();
    page = cached(level, number);
    if (page == nullptr) {
      page = &add_page(level, number, parent);
      page->pins = 1;
      co_await fill(*page, io_class);
      co_return page;
    }
    if (parent != nullptr) --parent->pins;
  }
  ++page->pins;
  if (is_due(*page, fresh) && page->parent != nullptr) {
    Page* parent = co_await load(level + 1, number / kFanout, fresh);
    --parent->pins;
  }
  while (page->loading) co_await loaded_.wait();
  if (is_due(*page, fresh)) co_await fill(*page);
  co_return page;
}

// It takes over a pin on its parent.
Page& ChecksumTable::add_page(u32 level, u64 number, Page* parent) {
  std::unique_ptr<Page>& page = pages_[key_of(level, number)];
  page = std::make_unique<Page>();
  page->owner = this;
  page->parent = parent;
  page->level = level;
  page->number = number;
  cache_.add(*page);
  return *page;
}

// The page's bytes change only at the end, since its children may be looking at them.
Task<> ChecksumTable::fill(Page& page, IoClass io_class) {
  const Pointer pointer = Pointer::load(pointer_to(page));
  const u64 key = key_of(page);
  const Buffer contents = Buffer::zeroed(kBlockSize);
  bool unread = page.parent != nullptr && page.parent->unread;
  bool lost = pointer.page.checksum == Checksum::lost();
  page.loading = true;
  page.read_at = now();
  if (pointer.page.checksum.stored()) {
    const PageAddress address{page.level, page.number, pointer};
    const PageRead read = co_await store_.read(address, io_class, contents.data());
    page.beside = read.beside ? pointer.page.checksum : Checksum();
    if (read.good && read.damaged && !channel_.failure())
      report(page, PageFate::kRebuilt, read.read_error);
    if (!read.good) {
      const PageFate fate = co_await recover(page, pointer, read.read_error, contents.data());
      lost = fate != PageFate::kRebuilt;
      unread = fate == PageFate::kUnread;
    }
  }
  if (lost) {
    fill_lost(page, pointer);
  } else {
    std::memcpy(page.bytes.data(), contents.data(), kBlockSize);
    damaged_.erase(key);
  }
  if (!unread) unread_.erase(key);
  if (unread_.empty()) other_unread_.reset();
  page.unread = unread && !channel_.failure();
  page.retry_at = now() + kUnreadFor;
  page.loading = false;
  loaded_.notify_all();
}

Task<PageFate> ChecksumTable::recover(const Page& page, Pointer pointer, bool read_error,
                                      u8* contents) {
  const u64 key = key_of(page);
  const PageAddress address{page.level, page.number, pointer};
  PageFate fate = read_error ? PageFate::kUnread : PageFate::kLost;
  if (page.level > 0 && !channel_.failure()) {
    const Permit permit = co_await cache_.begin_rebuild();
    if (read_error) std::memset(contents, 0, kBlockSize);
    const Rebuilt rebuilt = co_await rebuild_page(channel_, areas_, address, contents);
    if (rebuilt == Rebuilt::kYes) fate = PageFate::kRebuilt;
    if (rebuilt == Rebuilt::kNotNow) fate = PageFate::kUnread;
  }
  if (channel_.failure()) co_return PageFate::kLost;

  bool news = !damaged_.contains(key);
  if (fate == PageFate::kRebuilt && store_.repairs()) {
    Transfers writes;
    store_.write(address, contents, false, writes);
    co_await writes.run();
  } else if (fate == PageFate::kLost && damaged_.size() < kMostDamagedPages) {
    damaged_.insert(key);
  } else if (fate == PageFate::kUnread) {
    news = !unread_.contains(key);
    if (unread_.size() < kMostDamagedPages) {
      unread_.try_emplace(key, UnreadPage{now()});
    } else if (news && !other_unread_) {
      other_unread_ = UnreadPage{now()};
    }
  }
  if (news) report(page, fate, read_error);
  co_return fate;
}

void ChecksumTable::report(const Page& page, PageFate fate, bool read_error) {
  const u64 first = page.number * entries_under(page.level);
  on_page_({fate, read_error, MemberBlock(first),
            MemberBlock(std::min(areas_.entries(), first + entries_under(page.level)))});
}

// Writes a copy, so that the page can be set meanwhile.
Task<> ChecksumTable::write_page(Page& page, Permit /*permit*/) {
  const Buffer copy(kBlockSize);
  std::memcpy(copy.data(), page.bytes.data(), kBlockSize);
  Pointer pointer = Pointer::load(pointer_to(page));
  const Pointer made = pointer_for(copy.data(), page.level, pointer.second);
  pointer.page.checksum = made.page.checksum;
  pointer.occupied = made.occupied;
  pointer.place = made.place;
  pointer.store(pointer_to(page));
  page.dirty = false;
  dirty_.erase(key_of(page));
  damaged_.erase(key_of(page));
  unread_.erase(key_of(page));
  ++page.pins;
  Transfers transfers;
  const bool outdated = page.beside != made.page.checksum;
  if (store_.write({page.level, page.number, pointer}, copy.data(), outdated, transfers))
    page.beside = made.page.checksum;
  co_await transfers.run();
  --page.pins;
}

bool ChecksumTable::has_dirty_child(const Page& page) const {
  if (page.level == 0) return false;
  const u64 first = key_of(page.level - 1, page.number * kFanout);
  const auto child = dirty_.lower_bound(first);
  return child != dirty_.end() && *child < first + kFanout;
}

// Starting a write completes the parent's pointer, so the parent need not wait for it to end.
Task<> ChecksumTable::write_pages(std::vector<u64> keys) {
  Group writes;
  for (const u64 key : keys) {
    if (writes.running() == kWrittenTogether) co_await writes.join(kWrittenTogether / 2);
    Permit permit = co_await cache_.begin_write();
    const auto found = pages_.find(key);
    if (found == pages_.end() || !found->second->dirty || has_dirty_child(*found->second)) continue;
    writes.spawn(write_page(*found->second, std::move(permit)));
  }
  co_await writes.join();
}

void ChecksumTable::seal(Sequence applied) {
  sealed_root_ = Pointer::load(root_.data());
  WEFT_CHECK(applied > sealed_root_.page.sequence && applied > applied_);
  applied_ = applied;
}

void ChecksumTable::evict(Page& page) {
  WEFT_CHECK(page.pins == 0 && !page.dirty);
  if (page.parent != nullptr) --page.parent->pins;
  if (Page*& recent = recent_leaves_[page.number % recent_leaves_.size()]; recent == &page)
    recent = nullptr;
  cache_.remove(page);
  pages_.erase(key_of(page));
}

u8* ChecksumTable::pointer_to(const Page& page) {
  if (page.parent == nullptr) return root_.data();
  return page.parent->bytes.data() + page.number % kFanout * Pointer::kSize;
}

}  // namespace weft
