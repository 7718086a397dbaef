// What one operation asks of each lane, in the planner's terms, and the plans that answer it.
// It does no I/O. Memory that it is given is block-aligned, and lasts as long as it does.
#pragma once

#include <functional>
#include <optional>

#include "lib/array/stripe/internal/blocks.h"

namespace weft {

class LaneRequests {
 public:
  // One block of the client's data.
  struct Datum {
    u8* into = nullptr;         // Where it is wanted.
    const u8* fresh = nullptr;  // Its new contents, with their checksum.
    Checksum checksum;
  };

  LaneRequests(const StripeBlocks& blocks, const StripeLock& lock, Plans& plans);

  // Asking.
  void want(ArrayBlock block, u8* into);
  void give(ArrayBlock block, const u8* contents, Checksum checksum);
  // Asks for the blocks of a lane that some live location lacks.
  void restore(u32 lane);
  void repair(u32 position, u32 lane) { at(lane).request.repair.set(position); }
  // If a wanted block at this position has to be computed, asks for it to be stored too.
  void repair_if_lost(u32 position) { repaired_if_lost_.set(position); }
  void avoid(u32 strip);
  // Takes stored contents for the lanes asked of so far; `find` returns null for a miss.
  void offer(const std::function<const u8*(ArrayBlock)>& find);

  // Learning. Each tells the planner what StripeBlocks now says of some blocks.
  void update(u32 position, u32 lane);
  void note_loaded(u32 position);
  void note_verified(u32 position, u32 lane, const u8* contents) {
    stored_[blocks_.index(position, lane)] = contents;
    at(lane).request.cached.set(position);
  }
  void note_distrusted(u32 lane);
  // Something was learnt that the plans do not know.
  void invalidate_plans() { plans_valid_ = false; }

  // Planning.
  void plan();
  [[nodiscard]] bool plans_valid() const { return plans_valid_; }
  // Null if nothing is asked of the lane.
  [[nodiscard]] const Program* program(u32 lane) const { return at(lane).program.get(); }
  // The lanes in which the plans cannot compute all that is asked.
  [[nodiscard]] Bits incomplete_lanes() const;
  [[nodiscard]] bool complete() const { return !incomplete_lanes().any(); }
  // The data elements that cannot be computed from what is known now, asked for or not.
  [[nodiscard]] Bits unreadable(u32 lane) const;

  [[nodiscard]] const Request& request(u32 lane) const { return at(lane).request; }
  [[nodiscard]] const Datum& datum(u32 data, u32 lane) const {
    return data_[blocks_.index(data, lane)];
  }
  // Verified contents, or null.
  [[nodiscard]] const u8* stored(u32 position, u32 lane) const {
    return stored_[blocks_.index(position, lane)];
  }
  // Whether what was given changes this position.
  [[nodiscard]] bool is_affected(u32 position, u32 lane) const;
  [[nodiscard]] ArrayBlock array_block(u32 data, u32 lane) const;
  // Names this piece of work, for a RetryTimer.
  [[nodiscard]] ArrayBlock first_block() const { return first_wanted_.value_or(locked_.first); }

 private:
  struct Lane {
    Request request;
    ProgramPtr program;
  };

  Lane& at(u32 lane) { return lanes_[blocks_.rank(lane)]; }
  [[nodiscard]] const Lane& at(u32 lane) const { return lanes_[blocks_.rank(lane)]; }
  // Its data element and its lane.
  [[nodiscard]] std::pair<u32, u32> split(ArrayBlock block) const;

  const StripeBlocks& blocks_;
  Plans& plans_;
  ArrayBlock start_;
  Blocks locked_;
  boost::container::small_vector<Lane, 2> lanes_;
  boost::container::small_vector<Datum, 8> data_;
  boost::container::small_vector<const u8*, 12> stored_;
  Bits repaired_if_lost_;
  std::optional<ArrayBlock> first_wanted_;
  bool plans_valid_ = false;
};

}  // namespace weft
