// Where reads, writes and jobs report the damage that they meet. It goes into the state: the
// members' error counts, the unrepaired ranges for the repair job, and the lost ranges for people.
#pragma once

#include <optional>

#include "lib/array/state/state_machine.h"
#include "lib/store/table.h"

namespace weft {

class DamageLog {
 public:
  // `changed` is notified of damage that calls for a repair or an event.
  DamageLog(StateMachine& machine, Signal& changed)
      : machine_(machine), state_(machine.state()), changed_(changed) {}

  // These three ignore a member that is open and not in the state.
  void count_error(MemberId id, ErrorKind kind);
  void note_page(MemberId id, const PageDamage& damage);
  void note_damaged_table(MemberId id, MemberBlock first, MemberBlock end);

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
};

}  // namespace weft
