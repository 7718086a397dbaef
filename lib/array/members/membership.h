// The open members, the state in their labels, and the verdicts on those that fail.
//
// 1. A member whose channel has failed is sent nothing more. Whatever was planned without it
//    reaches the journal only after settle() has put that in the other members' labels.
// 2. If the failures exceed the code, or a member has no space, no verdict is written. The array
//    is suspended: everything in memory is distrusted, and it must be opened again.
// 3. A Member is destroyed only while nothing uses it; Volume::reconfigure() arranges that.
#pragma once

#include <array>
#include <boost/container/small_vector.hpp>
#include <functional>
#include <memory>
#include <vector>

#include "lib/array/members/assembly.h"
#include "lib/array/host.h"
#include "lib/store/member.h"

namespace weft {

// A cell on a real member.
struct StripLocation {
  Member* member = nullptr;  // Null if it is not open.
  MemberId id;
  u64 depth = 0;
  Sequence trusted_from;  // Older entries here mean nothing. 0 if all are believed.
  Sequence complete_to;   // If some are not: no change up to this sequence number is missing here.
  // An older entry is current all the same if its block has not changed since `intact`, and it was
  // set between `owned_from` and then. See unchanged.h. With `intact` 0, none can be shown to be.
  Sequence intact;
  Sequence owned_from;

  [[nodiscard]] bool live() const { return member != nullptr && !member->failed(); }
  [[nodiscard]] bool unsettled() const { return trusted_from != Sequence(); }
};

// For each strip its current location, and its target location if that differs.
using StripeMap = boost::container::small_vector<std::array<StripLocation, 2>, 8>;

enum class Mode : u8 { kSuspended, kReadOnly, kWritable };

class Membership {
 public:
  explicit Membership(Host& host) : host_(host), members_(kMaxMemberIds) {}

  // Takes over the assembly's state and its current members, and marks the missing ones absent.
  void adopt(Assembly& assembly, Mode mode);
  // Adds an open member to one of the member list's member ids, or to a member id about to be in the member list.
  Member& attach(MemberId id, DiskPtr disk, Label label);
  DiskPtr detach(MemberId id);
  // Closes every member, and returns the disks that have not failed.
  std::vector<DiskPtr> release();

  [[nodiscard]] Member* member(MemberId id) const { return members_[id.value].get(); }
  [[nodiscard]] Member* live(MemberId id) const;
  [[nodiscard]] std::vector<Member*> live_members() const;
  [[nodiscard]] const std::vector<MemberId>& open_ids() const { return open_ids_; }
  [[nodiscard]] bool in_memory() const;  // Whether all open members are.
  [[nodiscard]] StripeMap map(const Shape& shape, Stripe stripe) const;
  // The first stripe in [from, end) that may be of interest on any member, or `end`.
  Task<Stripe> next_stripe(const Shape& shape, Stripe from, Stripe end, ScanFilter filter);

  // These return kGone if the array is or becomes suspended.
  // Records every failure so far.
  Task<Status> settle();
  // Learns first which members still take writes.
  Task<Status> probe();
  // Applies `change` to the state, and writes the labels.
  Task<Status> publish(std::function<void()> change = {});
  // Makes the marks of adopt() durable, under a new generation.
  Task<Status> raise_generation();
  // Takes a working member out. The caller has checked that the array survives that.
  Task<Status> eject(MemberId id);

  // Call when an activation has succeeded.
  void note_serving();
  [[nodiscard]] bool serving() const { return serving_; }
  // Whether it failed, with no verdict written, since the array last opened.
  [[nodiscard]] bool is_in_doubt(MemberId id) const {
    return std::ranges::count(in_doubt_, id) > 0;
  }
  void suspend(Error why);
  [[nodiscard]] Mode mode() const { return mode_; }
  [[nodiscard]] const Error& suspension() const { return suspension_; }
  [[nodiscard]] Instant suspended_at() const { return suspended_at_; }
  [[nodiscard]] bool has_unsettled_failure() const { return unsettled_; }
  // False only after a forced activation, until enough members are spared, replaced or back.
  [[nodiscard]] bool whole() const { return whole_; }
  // Call after changing the member list or a shape.
  void note_change();
  // Counts those changes.
  [[nodiscard]] u64 changes() const { return changes_; }

  [[nodiscard]] u64 activations() const { return activations_; }
  // Counts the unread table pages that searches have passed over. What lies under them is
  // unrepaired.
  [[nodiscard]] u64 deferrals() const { return deferrals_; }

  // Some live location lacks a block among these.
  void note_unrepaired(Blocks blocks);
  void note_damaged_table(MemberId id, MemberBlock first, MemberBlock end);
  // How long a read error that costs no more than a block is given to pass.
  [[nodiscard]] Duration block_retry_time() const {
    return std::min<Duration>(member_timeout, std::chrono::seconds(5));
  }
  void count_error(MemberId id, bool unreadable);
  void note_lost(Range range);
  void note_healed(Range range) {
    if (!state.lost.ranges().empty() && state.lost.remove(range)) unsaved = true;
  }
  // Brings the list of lost ranges up to date with these contents. Returns the first lost sector.
  std::optional<ArrayOffset> note_contents(ArrayOffset offset, ConstBytes sectors);
  void announce(std::string kind, std::string text, std::optional<MemberId> id = {}) const;

  Uuid array;
  State state;
  u64 journal_blocks = 0;
  bool unsaved = false;  // Counts or lost ranges have changed since the labels were written.
  Duration member_timeout{};
  // What has been added to the state's unrepaired ranges, and how many table pages have been lost,
  // since the repair job last reset these.
  RangeSet newly_unrepaired;
  u64 damaged_pages = 0;
  PageCache pages;
  // Called whenever the labels of all members that are in are known to hold the state.
  std::function<void()> on_published = [] {};
  Signal changed;  // The mode, the member list or a shape changed, or a member failed.

 private:
  [[nodiscard]] StripLocation location(MemberId id, u64 depth) const;
  [[nodiscard]] Status usable() const;
  [[nodiscard]] std::vector<MemberId> newly_failed() const;
  Task<> record_failures();
  Task<> write_probes();
  Task<> write_labels();
  Task<> write_generation();
  void mark_out(MemberId id, Presence presence);
  void note_page(MemberId id, const PageDamage& damage);
  [[nodiscard]] Duration retry_time_for(MemberId id, bool needed) const;
  void set_intact(const Shape& shape, Stripe stripe, StripeMap& map) const;

  Host& host_;
  std::vector<std::unique_ptr<Member>> members_;  // By member id.
  std::vector<MemberId> open_ids_;
  std::vector<MemberId> ejected_;
  std::vector<MemberId> in_doubt_;
  Semaphore labels_;
  Mode mode_ = Mode::kSuspended;
  Error suspension_;
  Instant suspended_at_{};
  bool serving_ = false;
  bool unsettled_ = false;
  bool whole_ = true;
  bool anyone_behind_ = false;
  bool anyone_intact_ = false;
  u64 changes_ = 0;
  u64 activations_ = 0;
  u64 deferrals_ = 0;
  u64 probes_ = 0;
};

}  // namespace weft
