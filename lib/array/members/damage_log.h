// Where reads, writes and jobs report the damage that they meet. It goes into the state: the
// members' error counts, the unrepaired ranges for the repair job, and the lost ranges for people.
#pragma once

#include <list>
#include <map>
#include <optional>

#include "lib/array/state/state_machine.h"
#include "lib/store/table.h"

namespace weft {

// Of one member, since the array started.
struct FaultCounts {
  u64 repaired_blocks = 0;
  u64 repaired_reads = 0;  // Operations that met a read error, and read their repair back.
  u64 timeouts = 0;
  Instant late_writes_until{};  // Some that timed out may land before this.
};

class DamageLog {
 public:
  // Whoever verifies stripes, in order to strike them off State::damaged, holds one of these. It
  // keeps what has been found bad meanwhile.
  class Verification {
   public:
    explicit Verification(DamageLog& log) : log_(log) { log_.verifications_.push_back(this); }
    Verification(const Verification&) = delete;
    Verification& operator=(const Verification&) = delete;
    ~Verification() { log_.verifications_.remove(this); }

    [[nodiscard]] bool found_bad(MemberId id) const { return found_.contains(id); }
    // All of that member's blocks in these stripes have been read since this began.
    void strike_off(MemberId id, Blocks blocks);

   private:
    friend class DamageLog;
    DamageLog& log_;
    std::map<MemberId, RangeSet> found_;
  };

  // `changed` is notified of damage that calls for a repair or an event.
  DamageLog(StateMachine& machine, Signal& changed)
      : machine_(machine), state_(machine.state()), changed_(changed) {}

  // These three ignore a member that is open and not in the state.
  void count_error(MemberId id, ErrorKind kind);
  void note_page(MemberId id, const PageDamage& damage);
  void note_damaged_table(MemberId id, MemberBlock first, MemberBlock end);

  // It has a bad block in these stripes, which has not been repaired and read back.
  void note_bad(MemberId id, Blocks blocks);
  // The same for these blocks of the member. Unlike a repair, this has them read in any case.
  void note_bad(MemberId id, MemberBlock first, MemberBlock end);
  void hold_repairs() { machine_.hold_repairs(); }
  void allow_repairs() { machine_.allow_repairs(); }
  FaultCounts& faults(MemberId id) { return faults_[id]; }
  // Writes to these blocks of a member timed out. One that lands late would undo a newer one.
  void note_unanswered(MemberId id, MemberBlock first, MemberBlock end);
  RangeSet take_unanswered(MemberId id) { return std::exchange(unanswered_[id], {}); }

  // Some live location lacks a block among these.
  void note_unrepaired(Blocks blocks);
  // The same for ranges that have come into the state with a returning member.
  void note_admitted(const RangeSet& unrepaired);
  void note_lost(Range range);
  void note_healed(Range range) {
    if (!state_.lost.empty()) machine_.remove_lost(range);
  }
  // Brings the lost ranges up to date with these contents. Returns the first lost sector.
  std::optional<ArrayOffset> note_contents(ArrayOffset offset, ConstBytes sectors);

  // A repair pass must not strike off what was damaged while it ran. These two tell of that.
  void begin_repair_pass();
  [[nodiscard]] const RangeSet& newly_unrepaired() const { return newly_unrepaired_; }
  [[nodiscard]] bool has_newly_damaged_pages() const { return newly_damaged_pages_; }

  // Counts the unread table pages that scans have passed over. What lies under them is unrepaired.
  [[nodiscard]] u64 deferrals() const { return deferrals_; }
  [[nodiscard]] bool unsaved() const { return machine_.has_unsaved_damage(); }

 private:
  StateMachine& machine_;
  const State& state_;
  Signal& changed_;
  RangeSet newly_unrepaired_;
  bool newly_damaged_pages_ = false;
  u64 deferrals_ = 0;
  std::list<Verification*> verifications_;
  std::map<MemberId, FaultCounts> faults_;
  std::map<MemberId, RangeSet> unanswered_;
};

}  // namespace weft
