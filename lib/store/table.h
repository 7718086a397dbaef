// One member's entries, in a tree of pages whose root is in its label.
//
// 1. A pointer holds its page's hash, so a stale or damaged page is never believed: everything
//    under it reads as lost, never as free space.
// 2. Each page has two places. Between checkpoints it is written only to the one that the label
//    does not lead to, so the label's tree is whole after any cut.
// 3. A pointer's stamp is at least that of every entry under it. It is at least `applied` exactly
//    if the page has changed, and so changed places, since the checkpoint.
// 4. A page in memory has its parent in memory, and a dirty page has a dirty parent.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <set>
#include <unordered_map>
#include <vector>

#include "lib/base/codec.h"
#include "lib/store/channel.h"
#include "lib/store/entry.h"
#include "lib/store/page_cache.h"

namespace weft {

struct Pointer {
  static constexpr u32 kSize = 16;

  BlockEntry page;        // Its sum, and its stamp. Zero: everything under it is unset.
  bool second = false;    // Which of its two places.
  bool occupied = false;  // An entry under it may be other than zero.

  static Pointer load(const u8* bytes);
  void store(u8* bytes) const;
};

// Which parts of a table to look for.
struct Interest {
  static Interest occupied() { return {std::nullopt}; }
  static Interest set_after(Stamp stamp) { return {stamp}; }

  std::optional<Stamp> after;
};

enum class PageFate : u8 { kGood, kWrong, kUnread };
// Is told how the reading of each page went.
using PageSink = std::function<void(u64 page, PageFate fate)>;

class SumTable {
 public:
  static u64 blocks_for(u64 entries);

  SumTable(Channel& channel, PageCache& cache, u64 entries, Pointer root, Stamp applied,
           PageSink on_page);
  SumTable(const SumTable&) = delete;
  SumTable& operator=(const SumTable&) = delete;
  ~SumTable();

  // These two do nothing, and say so, unless the page is in memory.
  std::optional<BlockEntry> try_get(MemberBlock block);
  bool try_set(MemberBlock block, BlockEntry entry);
  Task<BlockEntry> get(MemberBlock block);
  Task<> set(MemberBlock block, BlockEntry entry);

  // The first block in [from, end) whose page is of interest, or `end`.
  Task<MemberBlock> find(MemberBlock from, MemberBlock end, Interest interest);

  // For a checkpoint, with nothing being set and the cache's writes held: write_dirty(), flush the
  // disk, seal(), and store root() in the label before anything is set again.
  Task<> write_dirty();
  void seal(Stamp applied);
  [[nodiscard]] const Pointer& root() const { return sealed_root_; }
  [[nodiscard]] Stamp applied() const { return applied_; }

 private:
  friend class PageCache;

  Page* cached(u32 level, u64 number);
  Page* cached_leaf(MemberBlock block);
  // Returns it pinned.
  Task<Page*> load(u32 level, u64 number);
  Task<> fill(Page& page);
  Task<> write_page(Page& page);
  void evict(Page& page);
  u8* pointer_to(const Page& page);
  [[nodiscard]] MemberOffset place_of(const Page& page, const Pointer& pointer) const;

  Channel& channel_;
  PageCache& cache_;
  u64 entries_;
  std::vector<u64> level_start_;  // Each level's first page; the last level is the root alone.
  std::array<u8, Pointer::kSize> root_{};
  Pointer sealed_root_;
  Stamp applied_;
  PageSink on_page_;
  std::unordered_map<u64, std::unique_ptr<Page>> pages_;
  std::array<Page*, 512> recent_leaves_{};  // By number, modulo its size.
  std::set<u64> damaged_;  // A page outside every stripe is never mended, so each is told once.
  Signal loaded_;
};

}  // namespace weft
