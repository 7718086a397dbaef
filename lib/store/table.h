// One member's entries, in a tree of pages whose root is in its label.
//
// 1. A pointer holds its page's hash, so a stale or damaged page is never believed. An inner page
//    is made again from those below it. Otherwise everything under it reads as lost, never as free.
// 2. Each page has two places. Between checkpoints it is written only to the one that the label
//    does not lead to, so the label's tree is whole after any cut.
// 3. A pointer's sequence number is the highest of any entry under it. It is at least `applied`
//    exactly if the page has changed, and so changed places, since the checkpoint.
// 4. A page in memory has its parent in memory, and a dirty page has a dirty parent.
// 5. A read error may pass. So a page that cannot be read is tried again, and nothing is set in it
//    until it has been given up, which loses its other entries for good.
// 6. A leaf and its pointer both say where their segment lies. That is known without the leaf, and
//    is lost only with an inner page under which some segment has left its home.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <unordered_map>
#include <vector>

#include "lib/base/codec.h"
#include "lib/runtime/buffer.h"
#include "lib/store/channel.h"
#include "lib/store/page_cache.h"
#include "lib/store/page_store.h"

namespace weft {

// Which parts of a table to look for.
struct ScanFilter {
  static ScanFilter occupied() { return {std::nullopt}; }
  // For jobs, which can come back. It passes over a page that cannot be read just now, and reports
  // it as deferred: all of a table may lie under one page, and most of that may be free.
  static ScanFilter set_after(Sequence sequence) { return {sequence}; }

  std::optional<Sequence> after;
};

enum class PageFate : u8 { kRebuilt, kLost, kUnread, kDeferred, kGivenUp };

struct PageDamage {
  PageFate fate = PageFate::kLost;
  bool read_error = false;
  MemberBlock first;  // The blocks whose entries lie under the page.
  MemberBlock end;
};
// Is told once of each damaged page, and again if it is deferred or given up.
using PageSink = std::function<void(const PageDamage& damage)>;

struct UnreadPage {
  Instant since{};
  std::optional<Instant> needed_at{};  // When a block could last not be computed without it.
};

class ChecksumTable final : private PageOwner {
 public:
  ChecksumTable(Channel& channel, PageCache& cache, const Areas& areas, Pointer root,
                Sequence applied, PageSink on_page);
  ChecksumTable(const ChecksumTable&) = delete;
  ChecksumTable& operator=(const ChecksumTable&) = delete;
  ~ChecksumTable() override;

  // These two do nothing, and say so, unless the page is in memory.
  std::optional<BlockEntry> try_get(MemberBlock block);
  bool try_set(MemberBlock block, BlockEntry entry, std::optional<SegmentPlace> place = {});
  Task<BlockEntry> get(MemberBlock block, IoClass io_class = IoClass::kMetadata);
  // Waits until the page is settable. With `place`, the segment lies there from now on.
  Task<> set(MemberBlock block, BlockEntry entry, std::optional<SegmentPlace> place = {});

  // Where a segment lies, or kUnknownPlace. The first needs the pages above its leaf in memory.
  std::optional<SegmentPlace> try_place(SegmentNumber segment);
  Task<SegmentPlace> place(SegmentNumber segment);
  // The copy beside its data, if a segment's leaf is not in memory and is best read from there.
  std::optional<MemberOffset> leaf_to_read(SegmentNumber segment);
  // Takes what was read from there, if it is current.
  Task<> offer_leaf(SegmentNumber segment, const u8* contents);
  [[nodiscard]] bool keeps_leaves_beside() const { return store_.keeps_leaves_beside(); }
  // Empty unless it is in memory.
  Buffer copy_leaf(SegmentNumber segment);
  // Does to such a copy what set() would do to the leaf.
  void set_in_copy(u8* leaf, MemberBlock block, BlockEntry entry,
                   std::optional<SegmentPlace> place) const;
  // A leaf with this checksum has been written beside the segment's data.
  void note_beside(SegmentNumber segment, Checksum checksum);

  // Loads a group of `pages` leaves, a power of two, in one trip of the disk's arm. It leaves those
  // that give any trouble to get().
  Task<> load_around(MemberBlock block, u64 pages) {
    return load_group(0, areas_.segment_of(block).value, pages);
  }
  // The same for a group of kFanout pages of level 1. There are so many such groups.
  Task<> load_index(u64 group) { return load_group(1, group * kFanout, kFanout); }
  [[nodiscard]] u64 index_groups() const { return divide_up(counts_[1], kFanout); }
  // Loads each page of such a group, and so mends its copies. False if one could not be read.
  Task<bool> verify_index(u64 group);
  // Whether a leaf shortly before this block's is in memory, as it is behind a stream.
  [[nodiscard]] bool follows_loaded(MemberBlock block) const;

  // Just after get(): whether the entry is lost only because its page could not be read.
  [[nodiscard]] bool is_unread(MemberBlock block);
  // Null unless the last read of a page above this entry failed.
  UnreadPage* unread_page(MemberBlock block);
  // Tries such a page again now, and returns whether it is still unread.
  Task<bool> reread(MemberBlock block);
  // Whether such a page has been waited for long enough.
  [[nodiscard]] bool is_overdue(MemberBlock block);
  // Leaves the page settable, unless the member reads nothing at all.
  Task<bool> give_up(MemberBlock block);
  // Whether set() would go ahead at once. Gives up an overdue page, or else its whole member.
  Task<bool> make_settable(MemberBlock block);
  // Tries that until it succeeds.
  Task<> await_settable(MemberBlock block);
  // Inner pages that are made again are then written back.
  void allow_repairs() { store_.allow_repairs(); }
  // Call when the areas have gained a region, with nothing under way.
  void grow();

  // The first block in [from, end) whose page passes the filter, or `end`.
  Task<MemberBlock> find(MemberBlock from, MemberBlock end, ScanFilter filter);

  // Children before their parents.
  [[nodiscard]] std::vector<u64> dirty_pages() const { return {dirty_.begin(), dirty_.end()}; }
  // At any time, with the cache's writes held: those of them that are dirty, with no dirty child.
  Task<> write_pages(std::vector<u64> keys);

  // For a checkpoint, with nothing being set and the cache's writes held: write_dirty(), flush the
  // disk, seal(), and store root() in the label before anything is set again.
  Task<> write_dirty() { return write_pages(dirty_pages()); }
  void seal(Sequence applied);
  [[nodiscard]] const Pointer& root() const { return sealed_root_; }
  [[nodiscard]] Sequence applied() const { return applied_; }

 private:
  Page* cached(u32 level, u64 number);
  Page* cached_leaf(MemberBlock block);
  Task<> load_group(u32 level, u64 number, u64 pages);
  [[nodiscard]] bool is_worth_loading(const Page& parent, u64 number) const;
  Page& add_loaded(Page& parent, u64 number, const u8* contents);
  void mark_dirty(Page& page);
  [[nodiscard]] u64 entries_under(u32 level) const { return areas_.segment_blocks << (8 * level); }
  [[nodiscard]] u8* entry_in(u8* leaf, MemberBlock block) const;
  // Returns it pinned. An unread page is tried again now and then, and if its last try began
  // before `fresh`.
  Task<Page*> load(u32 level, u64 number, Instant fresh = Instant::min(),
                   IoClass io_class = IoClass::kMetadata);
  Page& add_page(u32 level, u64 number, Page* parent);
  Task<> fill(Page& page, IoClass io_class = IoClass::kMetadata);
  [[nodiscard]] bool has_dirty_child(const Page& page) const;
  Task<PageFate> recover(const Page& page, Pointer pointer, bool read_error, u8* contents);
  Task<bool> defer(Page& page, MemberBlock block);
  void report(const Page& page, PageFate fate, bool read_error);
  Task<> write_page(Page& page, Permit permit);
  Task<> write_back(Page& page) override { return write_page(page, {}); }
  void evict(Page& page) override;
  u8* pointer_to(const Page& page);

  Channel& channel_;
  PageCache& cache_;
  const Areas& areas_;
  PageStore store_{channel_, areas_};
  PageCounts counts_;
  u32 top_;  // The root's level.
  std::array<u8, Pointer::kSize> root_{};
  Pointer sealed_root_;
  Sequence applied_;
  PageSink on_page_;
  std::unordered_map<u64, std::unique_ptr<Page>> pages_;
  std::set<u64> dirty_;
  std::array<Page*, 512> recent_leaves_{};  // By number, modulo its size.
  std::set<u64> damaged_;  // A page outside every stripe is never mended, so each is told once.
  std::map<u64, UnreadPage> unread_;
  std::optional<UnreadPage> other_unread_;  // For all that do not fit among those.
  Signal loaded_;
  Semaphore loading_around_;
  Semaphore giving_up_;
  std::set<u64> failed_groups_;  // By first page. A bad sector may take seconds each time.
};

}  // namespace weft
