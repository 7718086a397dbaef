// REO's execution engine: one operation on some lanes of one locked stripe.
//
// The caller says what it wants, gives and knows. run() plans, looks up the entries that the plans
// touch, reads and verifies, and plans again after each surprise; then it computes.
//
// 1. All blocks of a lane that verify against trusted entries belong to one codeword.
// 2. Only such blocks, or cached copies of them, are ever operands.
// 3. A write keeps 1 by listing every affected block on a live location, as lost if it must.
// 4. What cannot be computed is left as it is, with its sources, and noted for another try. Only a
//    write that has run out of patience, or write_off(), gives it up.
#pragma once

#include <functional>
#include <vector>

#include "lib/array/stripe/retry_timer.h"
#include "lib/array/volume/volume.h"

namespace weft {

Bits lanes_of(const Shape& shape, Blocks blocks);

using LocationFilter = std::function<bool(const StripLocation& location)>;

class StripeIo {
 public:
  // Covers these lanes, and no others may be named.
  StripeIo(Volume& volume, const StripeLock& lock, const Bits& lanes);
  // Covers the lanes of `blocks`, which lie in the locked stripe.
  StripeIo(Volume& volume, const StripeLock& lock, Blocks blocks)
      : StripeIo(volume, lock, lanes_of(*lock.shape, blocks)) {}
  // Covers every lane.
  StripeIo(Volume& volume, const StripeLock& lock)
      : StripeIo(volume, lock, lock.shape->blocks_of(lock.stripe)) {}

  // Memory is block-aligned, and lasts as long as this object.
  // A block that cannot be computed comes back poisoned.
  void want(ArrayBlock block, u8* into);
  void give(ArrayBlock block, const u8* contents, Checksum checksum);
  // Offers the stored contents of the blocks in the lanes in use; `find` returns null for a miss.
  void offer(const std::function<const u8*(ArrayBlock)>& find);
  void avoid(u32 strip);
  // Asks for the blocks of a lane that some live location lacks. Needs load_entries().
  void restore(u32 lane);
  // Asks for a block that a location is known to lack. Needs load_entries().
  void mark_bad(u32 position, u32 lane, u32 location);
  // If a wanted block at this position has to be computed, asks for it too.
  void restore_if_lost(u32 position) { restored_if_lost_.set(position); }
  // Says that the stripe is not in use yet, so that no location holds anything. Call it first.
  void vacate();

  Task<> load_entries();
  // Reads and verifies every block on every location. Needs load_entries().
  Task<> verify_all(bool blame = true);
  // kGone if the array was suspended; kIo if what was given cannot be stored. With `retries`,
  // kBusy if going on would give up data that may yet be read: let go of the lock, and try again
  // soon.
  Task<Status> run(RetryTimer* retries = nullptr);

  // One of these stores what run() computed. The journal takes any change to the stripe's data.
  // kBusy, as above, while a table page that it must change cannot be read.
  Task<Status> commit(std::function<void()> on_durable);
  // Puts blocks on the locations that lack them. The locations that `required` picks are about to be
  // believed, so they get an entry even for what could not be computed; kBusy if one has none yet.
  Task<Status> put(LocationFilter required = {});
  // Before put(): gives up the unread table pages that no block has needed since `survey` began.
  Task<> give_up_pages(Instant survey);
  // Needs an exclusive lock. Poisons what cannot be computed, which makes all the rest computable.
  Task<Status> write_off();

  [[nodiscard]] const StripeMap& map() const { return map_; }
  // Whether some strip has no location to rely on.
  [[nodiscard]] bool degraded() const;
  // After load_entries().
  [[nodiscard]] const BlockEntry& entry(u32 position, u32 lane, u32 location) const {
    return block(position, lane).entries.at(location);
  }
  // Whether a location's entry says what the block holds.
  [[nodiscard]] bool knows(u32 position, u32 lane, u32 location) const;
  // Whether a live location needs the block written to it.
  [[nodiscard]] bool lacks(u32 position, u32 lane, u32 location) const;
  // The checksum of a block's contents, if a trusted entry gives it.
  [[nodiscard]] std::optional<Checksum> known_checksum(u32 position, u32 lane) const;
  [[nodiscard]] const Bits& lost(u32 lane) const { return lanes_[rank(lane)].request.lost; }
  // The data elements that cannot be computed from what is known now.
  [[nodiscard]] Bits unreadable(u32 lane);

  // After run().
  [[nodiscard]] const u8* result(u32 position, u32 lane) const {
    return block(position, lane).result;
  }
  [[nodiscard]] Checksum result_checksum(u32 position, u32 lane) const {
    return block(position, lane).result_checksum;
  }
  [[nodiscard]] bool has_changes() const { return !update_.changes.empty(); }
  // The lanes in which something asked for could not be computed.
  [[nodiscard]] Bits incomplete_lanes() const;
  [[nodiscard]] bool complete() const { return !incomplete_lanes().any(); }
  // Lists as lost the blocks of those lanes that cannot be computed, and counts them.
  u64 list_losses();
  // Of those lanes: the members that failed a read, among the locations that `filter` picks.
  [[nodiscard]] Failures failing(const Bits& lanes, const LocationFilter& filter = {}) const;
  // After put(): the members whose unread table pages kept it from storing something.
  [[nodiscard]] const std::vector<MemberId>& blocked() const { return blocked_; }
  [[nodiscard]] u64 damaged_blocks() const { return damaged_; }
  [[nodiscard]] u64 repaired_blocks() const { return repaired_; }
  [[nodiscard]] u64 stored_blocks() const { return stored_; }  // By put().

 private:
  struct Block {
    std::array<BlockEntry, 2> entries;  // For each location.
    const u8* stored = nullptr;         // Verified contents.
    const u8* result = nullptr;         // Contents to write.
    Checksum result_checksum;
    // A bit for each location.
    u8 bad = 0;          // Its contents failed.
    u8 unread = 0;       // They failed outright, which may pass.
    u8 unread_page = 0;  // So did the page with its entry.
    u8 unchanged = 0;    // Its entry is old, but shown to be current.
  };
  struct Datum {
    u8* into = nullptr;
    const u8* fresh = nullptr;
    Checksum checksum;
  };
  struct Lane {
    Request request;
    ProgramPtr program;  // Null if nothing is asked of it.
  };
  struct Fetch {
    u32 position = 0;
    u32 lane = 0;
    u32 location = 0;
    u8* into = nullptr;
  };

  using Fetches = boost::container::small_vector<Fetch, 6>;

  [[nodiscard]] bool covers(u32 lane) const {
    return lane < ranks_.size() && covered_[rank(lane)] == lane;
  }
  [[nodiscard]] size_t rank(u32 lane) const { return ranks_[lane]; }
  [[nodiscard]] size_t index(u32 row, u32 lane) const {
    return size_t{row} * lanes_.size() + rank(lane);
  }
  Block& block(u32 position, u32 lane) { return blocks_[index(position, lane)]; }
  [[nodiscard]] const Block& block(u32 position, u32 lane) const {
    return blocks_[index(position, lane)];
  }
  Request& request(u32 lane) { return lanes_[rank(lane)].request; }

  [[nodiscard]] const std::array<StripLocation, 2>& locations_of(u32 position) const {
    return map_[position / shape_.code().elements()];
  }
  [[nodiscard]] ArrayBlock array_block(u32 data, u32 lane) const;
  // Whether a location knows the block, and has not been found without it.
  [[nodiscard]] bool holds(u32 position, u32 lane, u32 location) const;
  [[nodiscard]] ChecksumTable& table_of(u32 position, u32 location) const {
    return locations_of(position).at(location).member->table;
  }
  [[nodiscard]] MemberBlock place_of(u32 position, u32 lane, u32 location) const {
    return block_at(shape_, locations_of(position).at(location), position, lane);
  }
  // Calls visit(position, lane, location) for each live location of these lanes' blocks.
  void for_each_place(const Bits& lanes, auto visit) const {
    for (u32 position = 0; position < shape_.code().positions(); ++position) {
      for (const u32 location : {0U, 1U}) {
        if (!locations_of(position).at(location).live()) continue;
        for (const u32 lane : lanes) visit(position, lane, location);
      }
    }
  }
  [[nodiscard]] Bits all_lanes() const;
  [[nodiscard]] ArrayBlock first_block() const { return first_wanted_.value_or(locked_.first); }
  void classify(u32 position, u32 lane);

  // stripe_losses.cpp
  bool note_lost(ArrayBlock block);
  Task<Status> face_losses(RetryTimer* retries);
  Task<Status> try_harder(Bits lanes);
  Task<> read_again(Bits lanes);
  Task<> salvage(u32 lane);
  void note_unrepaired();
  [[nodiscard]] bool must_poison(u32 lane) const;
  [[nodiscard]] Bits endangered_lanes() const;
  Task<bool> has_waited(RetryTimer& retries, Bits lanes);
  Task<> poison_blocks(u32 lane, Bits victims);
  Task<> poison_neighbours(u32 lane);

  // stripe_reads.cpp
  void plan();
  bool try_load(u32 position);
  Task<> load(u32 position, Permit permit);
  void note_entry(u32 position, u32 lane, u32 location, BlockEntry found);
  void note_loaded(u32 position);
  void find_unchanged();
  Task<> verify(Bits lanes);
  Task<> load_all(Bits positions);
  [[nodiscard]] Bits unloaded_operands() const;
  Fetches planned_fetches();
  Task<u8*> allocate(size_t blocks);
  Task<> fetch(Fetches fetches);
  [[nodiscard]] MemberOffset source_of(const Fetch& fetch) const;
  [[nodiscard]] u64 gap_before(const Fetches& fetches, size_t index) const;
  [[nodiscard]] bool fetch_completed(const Fetch& fetch) const;
  void note_fetched(const Fetch& fetch, bool good, bool unread);
  Task<> converge();

  // stripe_results.cpp
  Task<> compute();
  [[nodiscard]] bool is_contradicted(u32 lane) const;
  bool distrust_contradicted();
  void compute_lane(u32 lane, u8* scratch, size_t stride);
  void list_changes();
  [[nodiscard]] std::vector<Fetch> unknown_places(const LocationFilter& required) const;
  Task<bool> is_settable(u32 position, u32 lane, u32 location, bool insist);
  [[nodiscard]] const u8* operand(Operand operand, u32 lane) const;
  [[nodiscard]] bool is_affected(u32 position, u32 lane) const;
  [[nodiscard]] bool is_free(const Change& change, bool trusted) const;

  Volume& volume_;
  const Shape& shape_;
  Plans& plans_;
  Blocks locked_;
  StripeMap map_;
  boost::container::small_vector<u16, 16> covered_;  // Lanes, ascending.
  boost::container::small_vector<u16, 16> ranks_;    // By lane: its place among them.
  boost::container::small_vector<Lane, 2> lanes_;
  boost::container::small_vector<Block, 12> blocks_;  // By position, then lane.
  boost::container::small_vector<Datum, 8> data_;     // By data element, then lane.
  Bits loaded_;                                       // Positions whose entries are known.
  Bits restored_if_lost_;
  Bits provable_;    // Positions with a location whose old entries may be shown to be current.
  Bits distrusted_;  // Lanes whose parity contradicts a checksum.
  std::vector<MemberId> blocked_;
  std::optional<ArrayBlock> first_wanted_;
  u64 damaged_ = 0;
  u64 repaired_ = 0;
  u64 stored_ = 0;
  bool surprised_ = false;  // Something was learnt that the plans do not know.
  bool blame_ = true;
  bool vacant_ = false;

  WorkMemory::Share& memory_;
  boost::container::small_vector<Buffer, 2> buffers_;
  Update update_;
  boost::container::small_vector<const u8*, 8> contents_;
};

}  // namespace weft
