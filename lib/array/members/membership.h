// The open members: it writes their labels, and decides what follows when one fails.
//
// 1. A member whose channel has failed is sent nothing more. Whatever was planned without it
//    reaches the journal only after record_failures() has put that in the other members' labels.
// 2. If the failures exceed the code, or a member has no space, no member is marked. The array is
//    suspended: everything in memory is distrusted, and it must be activated again.
// 3. A Member is destroyed only while nothing uses it; Volume::exclude_all() arranges that.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <vector>

#include "lib/array/members/assembly.h"
#include "lib/array/members/damage_log.h"
#include "lib/array/members/events.h"
#include "lib/array/settings.h"
#include "lib/store/member.h"

namespace weft {

// Why a member that still works is taken out.
enum class Ejection : u8 { kFailedByHand, kOffline, kDrained };

enum class Mode : u8 { kSuspended, kReadOnly, kWritable };

class Membership {
 public:
  // `changed` is notified when the mode, the members or a shape change, and when a member fails.
  Membership(StateMachine& machine, const Settings& settings, PageCache& pages, DamageLog& damage,
             const Events& events, Signal& changed);

  // Takes over the assembly's state and its current members, and marks the missing ones absent.
  // The array is writable if it is given the id of this activation.
  void activate(Assembly& assembly, std::optional<u64> activation);
  // Opens a member that is in the state, or is about to be.
  Member& attach(MemberId id, DiskPtr disk, Label label);
  DiskPtr detach(MemberId id);
  // Closes every member, and returns the disks that have not failed.
  std::vector<DiskPtr> release();

  [[nodiscard]] const State& state() const { return machine_.state(); }
  [[nodiscard]] const Uuid& array_uuid() const { return array_uuid_; }
  [[nodiscard]] u64 journal_blocks() const { return journal_blocks_; }
  // What batches may take of those. The rest are the two halves of the intent log's area.
  [[nodiscard]] u64 journal_room() const {
    return journal_blocks_ - std::min(journal_blocks_, 2 * state().log.capacity);
  }
  [[nodiscard]] u64 log_start(bool second_half) const {
    return journal_room() + (second_half ? state().log.capacity : 0);
  }
  // Null unless it is open.
  [[nodiscard]] Member* member(MemberId id) const { return members_[id.value].get(); }
  // Null unless it is open and has not failed.
  [[nodiscard]] Member* live(MemberId id) const;
  [[nodiscard]] MemberId id_of(const Member& open) const;
  [[nodiscard]] std::vector<Member*> live_members() const;
  [[nodiscard]] const std::vector<MemberId>& open_ids() const { return open_ids_; }
  [[nodiscard]] std::vector<MemberId> silent_ids() const;    // In, but failed or Member::silent.
  [[nodiscard]] bool in_memory() const;                      // Whether all open members are.
  [[nodiscard]] bool rotating() const { return rotating_; }  // Whether most are.

  // Asks for a repair of the stripes that lie in it.
  void note_damaged_segment(const Member& damaged, SegmentNumber segment);
  TimeShare& time_share() { return time_share_; }

  // These return kSuspended if the array is or becomes so.
  // Puts every member whose channel has stopped into the labels: as absent if its disk is gone,
  // and otherwise as failed.
  Task<Status> record_failures();
  // The same, after learning which members still take writes.
  Task<Status> probe();
  // Applies `change`, and writes the labels.
  Task<Status> publish(Transition change);
  // Puts the generation that activate() began into the labels.
  Task<Status> publish_generation();
  // Takes a working member out. The caller has checked that the array survives that.
  Task<Status> eject(MemberId id, Ejection why);
  [[nodiscard]] bool has_unrecorded_failure() const { return unrecorded_failure_; }
  // `call` runs whenever the labels of all members that are in are known to hold the state.
  void on_published(std::function<void()> call) { on_published_ = std::move(call); }

  [[nodiscard]] Mode mode() const { return mode_; }
  // Call when an activation has succeeded.
  void note_serving();
  [[nodiscard]] bool serving() const { return serving_; }
  void suspend(Error why);
  [[nodiscard]] const Error& suspension() const { return suspension_; }
  [[nodiscard]] Instant suspended_at() const { return suspended_at_; }
  // Whether its failure is among those that suspended the array, and so is in no label.
  [[nodiscard]] bool is_in_doubt(MemberId id) const {
    return std::ranges::count(in_doubt_, id) > 0;
  }

  // Call after changing the members or a shape. It brings what follows here up to date.
  void note_change();
  [[nodiscard]] u64 changes() const { return changes_; }
  [[nodiscard]] u64 activations() const { return activations_; }
  // False only after a forced activation, until enough members are spared, replaced or back.
  [[nodiscard]] bool whole() const { return whole_; }
  // The longest segment of a member that has spare places, or 0 if none has.
  [[nodiscard]] u64 movable_segment_blocks() const { return movable_segment_blocks_; }
  // Whether a member that is in has MemberRecord::behind, or MemberRecord::intact.
  [[nodiscard]] bool anyone_behind() const { return anyone_behind_; }
  [[nodiscard]] bool anyone_intact() const { return anyone_intact_; }

 private:
  [[nodiscard]] Status usable() const;
  [[nodiscard]] std::vector<MemberId> newly_failed() const;
  [[nodiscard]] Duration retry_time_for(MemberId id, bool needed) const;
  [[nodiscard]] bool timed_out(const Member& member) const;
  void note_unanswered(MemberId id);
  // These need labels_.
  Task<> handle_failures();
  void mark_departed(MemberId id);
  Task<> write_probes();
  Task<> write_labels();
  Task<> write_generation();

  StateMachine& machine_;
  const Settings& settings_;
  PageCache& pages_;
  DamageLog& damage_;
  const Events& events_;
  Signal& changed_;
  std::function<void()> on_published_ = [] {};

  TimeShare time_share_;
  Uuid array_uuid_;
  u64 journal_blocks_ = 0;
  std::vector<std::unique_ptr<Member>> members_;  // By id.
  std::vector<MemberId> open_ids_;
  std::map<MemberId, Ejection> ejected_;
  std::vector<MemberId> in_doubt_;
  Semaphore labels_;
  bool unrecorded_failure_ = false;
  u64 probes_ = 0;

  Mode mode_ = Mode::kSuspended;
  Error suspension_;
  Instant suspended_at_{};
  bool serving_ = false;

  u64 changes_ = 0;
  u64 activations_ = 0;
  u64 movable_segment_blocks_ = 0;
  bool rotating_ = false;
  bool whole_ = true;
  bool anyone_behind_ = false;
  bool anyone_intact_ = false;
};

// How long a read error that costs no more than a block is given to pass.
inline Duration block_retry_time(const Settings& settings) {
  return std::min<Duration>(settings.member_timeout, std::chrono::seconds(5));
}

}  // namespace weft
