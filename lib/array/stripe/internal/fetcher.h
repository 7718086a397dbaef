// Reads the entries and blocks of one operation from the members, and verifies them. What it learns
// goes into the operation's StripeBlocks and LaneRequests. It owns the memory that they point to.
#pragma once

#include "lib/array/stripe/internal/early_read.h"
#include "lib/array/stripe/internal/requests.h"

namespace weft {

class Fetcher {
 public:
  Fetcher(Volume& volume, const StripeLock& lock, StripeBlocks& blocks, LaneRequests& requests);

  // Damage goes into the members' error counts, unless whoever found it first has done that.
  void stop_counting() { counting_ = false; }

  // Plans, fetches, and plans again after each surprise, until every operand is in memory.
  Task<> fetch_operands();
  // Looks up all the entries.
  Task<> load_entries();
  // With those loaded: reads every block, on each location that holds it.
  Task<> verify_all();
  // The same for the blocks of these lanes that are not in memory yet.
  Task<> verify_rest(Bits lanes);
  // Tries once more the blocks and table pages that could not be read.
  Task<> read_again(Bits lanes);
  // Takes a location to be without a block, and asks for its repair.
  void mark_bad(BlockRef block);

  Task<u8*> allocate(size_t blocks);
  Task<MemberOffset> source_of(BlockRef block) const;
  [[nodiscard]] u64 damaged_blocks() const { return damaged_; }

 private:
  struct Fetch {
    BlockRef block;
    u8* into = nullptr;  // Null for anywhere.
    MemberOffset source{};
  };
  using Fetches = boost::container::small_vector<Fetch, 6>;

  bool try_load(u32 position);
  Task<> load(u32 position, Permit permit);
  Task<> load_all(Bits positions);
  Task<> read_early(Bits positions);
  bool take_early(const Fetch& fetch);
  Task<bool> fetch_moved(Fetch fetch);
  Task<BlockEntry> fetch_entry(Member& member, MemberBlock block);
  void note_entry(BlockRef block, BlockEntry found);
  void find_unchanged();
  [[nodiscard]] Bits unloaded_operands() const;

  [[nodiscard]] Fetches planned_fetches() const;
  [[nodiscard]] Fetches stored_blocks(const Bits& lanes) const;
  [[nodiscard]] u64 gap_before(const Fetches& fetches, size_t index) const;
  Task<> fetch(Fetches fetches, bool retry = false);
  [[nodiscard]] bool fetch_recovered(const Fetch& fetch) const;
  void note_failed(BlockRef block, bool unread, bool retry);

  Volume& volume_;
  const StripeLock& lock_;
  StripeBlocks& blocks_;
  LaneRequests& requests_;
  bool counting_ = true;
  Bits provable_;  // Positions with a location whose old entries may be shown to be current.
  u64 damaged_ = 0;
  EarlyRead early_{blocks_};
  boost::container::small_vector<Buffer, 2> buffers_;
};

}  // namespace weft
