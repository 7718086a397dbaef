// The job that converts the members. See upgrade.h.
#include "lib/jobs/upgrade.h"

#include <algorithm>

#include "lib/array/state/health.h"
#include "lib/jobs/conversion_plan.h"
#include "lib/store/segment_copy.h"

namespace weft {
namespace {

using namespace std::chrono_literals;

constexpr Duration kConversionStepTime = 10s;
// A hard disk reads this many segments in one run, and then writes them.
constexpr u64 kMostSegmentsAtOnce = 16;
constexpr u64 kSegmentBytes = kLeafEntries * kBlockSize;
constexpr int kMostPassesBesideClients = 3;

// One member's part in a step: its segments from `first` to its packed end.
struct Shift {
  MemberId id;
  Areas after;  // With nothing packed.
  SegmentNumber first;
  SegmentNumber end;
  SegmentNumber limit;                    // How low `first` may go.
  std::vector<SegmentNumber> outdated{};  // Written since they were copied.
  RangeSet uncopied{};  // Array bytes in whose stripes it has a block that did not verify.
};

// The end of the last of its packed segments that holds anything.
Task<SegmentNumber> end_of_occupied(Member& member) {
  const Areas& areas = member.areas();
  const MemberBlock end =
      std::min(areas.start_of(areas.packed_end), MemberBlock(areas.data_blocks));
  SegmentNumber low;
  for (SegmentNumber high = areas.packed_end; low < high;) {
    const SegmentNumber middle = low + (high - low) / 2;
    const MemberBlock found =
        co_await member.table.find(areas.start_of(middle), end, ScanFilter::occupied());
    if (found == end) {
      high = middle;
    } else {
      low = areas.segment_of(found) + 1;
    }
  }
  co_return low;
}

// A member that has been replaced is open for a little longer, and may be closed at any time.
bool is_shifting(const Membership& members, MemberId id) {
  const Member* member = members.live(id);
  return member != nullptr && members.state().members.contains(id) &&
         member->areas().packed_end != SegmentNumber();
}

class ConversionStep {
 public:
  explicit ConversionStep(Job& job) : job_(job), members_(job.members) {}

  Task<Status> run();

 private:
  Task<> plan();
  Task<> advance();
  Task<Result<u64>> copy_in_turn(Shift& shift, SegmentNumber segment);
  Task<u64> copy(Shift& shift, SegmentNumber segment, IoClass io_class);
  Task<> copy_outdated(Shift& shift);
  size_t collect_outdated();
  Status hold_back_the_troubled();
  Task<Status> commit();

  Job& job_;
  Membership& members_;
  std::vector<Shift> shifts_;
};

// Empty segments need no copying, so a step over them alone may be of any length.
Task<> ConversionStep::plan() {
  const Permit gate = co_await job_.volume.enter();
  for (const MemberId id : std::vector(members_.open_ids())) {
    if (!is_shifting(members_, id)) continue;
    Member* member = members_.live(id);
    const SegmentNumber end = member->areas().packed_end;
    Shift shift{id, member->areas(), end, end, conversion_reach(member->areas())};
    shift.after.packed_end = {};
    member->placement.watch({}, end);
    const SegmentNumber occupied = co_await end_of_occupied(*member);
    if (occupied < shift.limit) shift.first = occupied;
    shifts_.push_back(std::move(shift));
  }
}

Task<u64> ConversionStep::copy(Shift& shift, SegmentNumber segment, IoClass io_class) {
  Member* member = members_.live(shift.id);
  if (member == nullptr) co_return u64{0};
  const Buffer buffer(kSegmentBytes);
  const SegmentSite from{member->areas(), shift.after.home(segment)};
  const SegmentSite to{shift.after, from.place};
  const SegmentBits all = ~SegmentBits();
  const SegmentCopy done = co_await copy_segment(*member, segment, all, from, to, io_class, buffer);
  // One that was written meanwhile need not verify, and is copied again.
  if ((done.unread.any() || done.bad.any()) && !member->placement.was_written(segment)) {
    for (const Shape& shape : members_.state().shapes) {
      for (const Blocks& blocks :
           shape.blocks_at(to.areas.start_of(segment), to.areas.end_of(segment)))
        shift.uncopied.add(range_of(blocks));
    }
  }
  co_return done.blocks* kBlockSize;
}

Task<Result<u64>> ConversionStep::copy_in_turn(Shift& shift, SegmentNumber segment) {
  const Permit gate = co_await job_.volume.enter();
  if (!job_.current()) co_return u64{0};
  const WorkMemory::Share share = job_.volume.memory().charge(kSegmentBytes);
  co_return co_await copy(shift, segment, IoClass::kJob);
}

Task<> ConversionStep::advance() {
  const u64 room = job_.memory_limit() / kSegmentBytes / shifts_.size();
  const u64 at_once = std::clamp<u64>(room, 1, kMostSegmentsAtOnce);
  const Instant deadline = now() + kConversionStepTime;
  for (bool more = true; more && !job_.interrupted() && now() < deadline;) {
    more = false;
    for (Shift& shift : shifts_) {
      if (shift.first <= shift.limit) continue;
      const SegmentNumber end = shift.first;
      shift.first = end - std::min(at_once, end - shift.limit);
      for (SegmentNumber segment = shift.first; segment < end; ++segment)
        co_await job_.launch({}, kSegmentBytes, kSegmentBytes, copy_in_turn(shift, segment));
      more = true;
    }
    (void)co_await job_.join();
  }
}

// With the members as they were at the start. Returns how many there are.
size_t ConversionStep::collect_outdated() {
  size_t count = 0;
  for (Shift& shift : shifts_) {
    Placement& placement = members_.member(shift.id)->placement;
    shift.outdated = placement.written_from(shift.first);
    placement.watch({}, shift.end);
    if (!shift.outdated.empty() && shift.outdated.front() < shift.limit) {
      // The space is not empty any more, so the step ends before it.
      const auto clear = std::ranges::lower_bound(shift.outdated, shift.limit);
      shift.outdated.erase(shift.outdated.begin(), clear);
      shift.first = shift.limit;
    }
    count += shift.outdated.size();
  }
  return count;
}

Task<> ConversionStep::copy_outdated(Shift& shift) {
  for (const SegmentNumber segment : shift.outdated) {
    const Permit memory = co_await job_.volume.pages().begin_bulk_read(kLeafEntries);
    co_await copy(shift, segment, IoClass::kMetadata);
  }
}

// The old place of a block is gone after the step. So a member that has one which does not verify
// waits for a repair. If that finds nothing to mend, the block is in no stripe or fails only now
// and then. It is then left to another repair, provided that no other member has any damage.
Status ConversionStep::hold_back_the_troubled() {
  const State& state = members_.state();
  const auto is_spared = [&](const auto& entry) { return state.is_spared(entry.first); };
  bool may_leave = state.unrepaired.empty() && std::ranges::all_of(state.damaged, is_spared);
  const auto ask_for_repair = [&](const Shift& shift) {
    for (const Range& range : shift.uncopied.ranges()) {
      job_.volume.damage().note_unrepaired(blocks_touching(range));
      job_.volume.damage().note_bad(shift.id, blocks_touching(range));
    }
    job_.volume.damage().allow_repairs();
    may_leave = false;
  };
  // What this step has found counts as damage before any member leaves a block behind.
  for (const Shift& shift : shifts_) {
    if (shift.uncopied.empty()) {
      job_.uncopied.erase(shift.id);
      continue;
    }
    auto& [known, since] = job_.uncopied[shift.id];
    bool news = false;
    for (const Range& range : shift.uncopied.ranges()) news = known.add(range) || news;
    if (!news) continue;
    since = now();
    ask_for_repair(shift);
  }
  Duration waited{};
  for (Shift& shift : shifts_) {
    if (shift.uncopied.empty()) continue;
    const auto& [known, since] = job_.uncopied[shift.id];
    waited = std::max(waited, now() - since);
    if (may_leave && now() - since >= block_retry_time(job_.volume.settings()) &&
        survives(state, std::vector{shift.id})) {
      ask_for_repair(shift);
      job_.uncopied.erase(shift.id);
    } else {
      shift.first = shift.end;
    }
  }
  if (std::ranges::any_of(shifts_, [](const Shift& shift) { return shift.first < shift.end; }))
    return {};
  if (waited < 2 * job_.volume.settings().member_timeout)
    return fail(Errc::kAgain, "a block cannot be read just now");
  return fail(Errc::kIo, "some blocks can neither be read nor repaired; see: weft status {}",
              state.name);
}

Task<Status> ConversionStep::commit() {
  co_await job_.volume.write_tables_ahead();
  const Permit gate = co_await job_.volume.exclude_all();
  if (job_.interrupted()) co_return job_.status();
  collect_outdated();
  Group copies;
  for (Shift& shift : shifts_) copies.spawn(copy_outdated(shift));
  co_await copies.join();
  WEFT_CO_TRY(co_await members_.record_failures());
  if (job_.interrupted()) co_return job_.status();
  WEFT_CO_TRY(hold_back_the_troubled());

  double left = 0;
  for (Shift& shift : shifts_) {
    shift.after.packed_end = shift.first;
    members_.member(shift.id)->change_areas(shift.after);
    left = std::max(left, static_cast<double>(shift.after.start_of(shift.first).value) /
                              static_cast<double>(shift.after.data_blocks));
  }
  const Transition record = [&](StateMachine& machine) {
    const auto blocks = static_cast<double>(machine.state().shapes[0].blocks);
    machine.save_upgrade_progress(static_cast<u64>(blocks * std::max(1 - left, 0.0)));
  };
  co_return co_await job_.volume.reconfigure_excluded(record);
}

Task<Status> ConversionStep::run() {
  co_await plan();
  if (shifts_.empty()) co_return job_.status();
  co_await advance();
  for (int pass = 0; pass < kMostPassesBesideClients && !job_.interrupted(); ++pass) {
    if (collect_outdated() == 0) break;
    for (Shift& shift : shifts_) {
      for (const SegmentNumber segment : shift.outdated)
        co_await job_.launch({}, 0, kSegmentBytes, copy_in_turn(shift, segment));
    }
    (void)co_await job_.join();
  }
  const Status status = co_await commit();
  for (Member* member : members_.live_members()) member->placement.watch({}, {});
  co_return status;
}

// The areas that a packed member should begin to convert to, if it has room.
std::optional<Areas> due_conversion(const State& state, const Member& member) {
  return plan_conversion(member.areas(), member.channel.disk()->size(), state.shapes[0].ring);
}

Task<Status> begin_conversions(Job& job) {
  const Permit gate = co_await job.volume.exclude_all();
  if (job.interrupted()) co_return job.status();
  for (Member* member : job.members.live_members()) {
    if (const std::optional<Areas> areas = due_conversion(job.members.state(), *member))
      member->change_areas(*areas);
  }
  // A write that lands late may then hit any block.
  for (const MemberId id : job.members.open_ids()) {
    const Member& member = *job.members.member(id);
    if (member.areas().converting() && now() < member.frozen_until)
      job.volume.damage().note_unanswered(id, {}, MemberBlock(member.areas().data_blocks));
  }
  const Transition nothing = [](StateMachine&) {};
  co_return co_await job.volume.reconfigure_excluded(nothing);
}

// Reading a page writes the copies that it lacks, and a page that is written has them all.
Task<Status> fill_indexes(Job& job, Transition finished) {
  {
    const Permit gate = co_await job.volume.exclude_all();
    if (job.interrupted()) co_return job.status();
    for (Member* member : job.members.live_members()) {
      Areas areas = member->areas();
      areas.filling_index = areas.converting();
      member->change_areas(areas);
    }
    job.volume.pages().drop_clean();
  }
  for (const MemberId id : std::vector(job.members.open_ids())) {
    for (u64 group = 0;; ++group) {
      const Permit gate = co_await job.volume.enter();
      if (job.interrupted()) co_return job.status();
      Member* member = job.members.live(id);
      if (member == nullptr || !member->areas().converting() ||
          group == member->table.index_groups()) {
        break;
      }
      const bool complete = co_await member->table.verify_index(group);
      if (!complete) co_return fail(Errc::kAgain, "a page of checksums cannot be read just now");
    }
  }
  const Permit gate = co_await job.volume.exclude_all();
  if (job.interrupted()) co_return job.status();
  for (Member* member : job.members.live_members()) {
    Areas areas = member->areas();
    areas.indexed = areas.segmented();
    areas.filling_index = false;
    member->change_areas(areas);
  }
  const Transition end = [&](StateMachine& machine) {
    machine.finish_upgrade();
    finished(machine);
  };
  co_return co_await job.volume.reconfigure_excluded(end);
}

}  // namespace

Task<Status> run_upgrade_step(Job& job, Transition finished) {
  co_await job.wait_turn();
  WEFT_CO_TRY(job.status());
  const std::vector<Member*> live = job.members.live_members();
  const auto is_due = [&](const Member* member) {
    return due_conversion(job.members.state(), *member).has_value();
  };
  const auto shifts = [&](MemberId id) { return is_shifting(job.members, id); };
  if (std::ranges::any_of(live, is_due)) co_return co_await begin_conversions(job);
  if (std::ranges::none_of(job.members.open_ids(), shifts))
    co_return co_await fill_indexes(job, finished);
  ConversionStep step(job);
  co_return co_await step.run();
}

}  // namespace weft
