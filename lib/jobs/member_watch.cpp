#include "lib/jobs/member_watch.h"

#include <algorithm>

#include "lib/array/state/health.h"

namespace weft {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLookEvery = 1s;
constexpr Duration kSilentAfter = 5s;

constexpr const char* kSharedFault =
    "most members have errors, so none is blamed; check the controller, the cables, the power and "
    "the memory";

}  // namespace

Task<> MemberWatch::run() {
  look({});
  for (Instant looked = now(); !stopping_;) {
    co_await volume_.changed().wait_until(looked + kLookEvery);
    if (stopping_ || now() < looked + kLookEvery) continue;
    look(std::min(now() - looked, 2 * kLookEvery));
    looked = now();
  }
  co_await probes_.join();
}

void MemberWatch::look(Duration elapsed) {
  if (!members_.serving()) return;
  std::vector<Observation> observations;
  for (const auto& [id, record] : members_.state().members) {
    if (Member* member = members_.live(id)) check_member(id, *member, record);
    observations.push_back(observe(id, record));
  }
  act_on(detector_.judge(observations, elapsed, volume_.settings()));
}

void MemberWatch::check_member(MemberId id, Member& member, const MemberRecord& record) {
  Watched& watched = watched_[id];
  Channel& channel = member.channel;
  if (watched.member != &member || channel.traffic().reads < watched.reads) {
    watched = {.member = &member,
               .read_errors = record.errors.read,
               .read_at = now(),
               .doubted = watched.doubted,
               .probing = watched.probing};
  }
  const Status presence = channel.disk()->check_presence();
  if (!presence && presence.error().code == Errc::kGone) {
    channel.fail(presence.error());
    return;
  }
  if (std::exchange(watched.reads, channel.traffic().reads) != channel.traffic().reads)
    watched.read_at = now();
  const bool new_errors =
      std::exchange(watched.read_errors, record.errors.read) < record.errors.read;
  if (!presence || new_errors || watched.failing_reads_since) watched.doubted = true;
  member.silent = watched.failing_reads_since || channel.unanswered_for() >= kSilentAfter;

  const Duration interval = volume_.settings().probe_interval;
  const bool idle = interval > Duration() && now() >= watched.read_at + interval;
  if (watched.probing || (!watched.doubted && !idle)) return;
  watched.probing = true;
  probes_.spawn(probe(id, std::exchange(watched.doubted, false)));
}

// A read can take seconds to fail, so the gate is held for one at a time.
Task<> MemberWatch::probe(MemberId id, bool by_reading) {
  Watched& watched = watched_[id];
  for (u32 attempt = 0; !stopping_;) {
    const Permit gate = co_await volume_.enter();
    Member* member = members_.live(id);
    if (member == nullptr || member != watched.member) break;
    Channel& channel = member->channel;
    Task<bool> question = by_reading ? channel.reads_label(attempt++) : channel.probe();
    by_reading = true;
    const bool answers = co_await question;
    if (!answers && attempt < kLabelCopies) continue;
    if (answers) watched.failing_reads_since.reset();
    if (!answers && !watched.failing_reads_since) watched.failing_reads_since = now();
    member->silent = !answers;
    break;
  }
  watched.read_at = now();
  watched.probing = false;
}

Observation MemberWatch::observe(MemberId id, const MemberRecord& record) {
  const State& state = members_.state();
  Member* member = members_.live(id);
  Observation seen{.id = id,
                   .uuid = record.uuid,
                   .judged = member != nullptr && record.whole() && !record.replaces &&
                             !state.has_spared_slot(id),
                   .errors = record.errors.read + record.errors.checksum,
                   .faults = volume_.damage().faults(id)};
  if (member == nullptr) return seen;
  seen.times = {member->channel.take_times(false), member->channel.take_times(true)};
  if (member->silent) seen.times = {};  // That is for member-timeout to judge.
  Watched& watched = watched_[id];
  const std::optional<Instant>& since = watched.failing_reads_since;
  seen.unreadable = since || (state.damaged.contains(id) && !state.repairs_held && seen.judged);
  seen.stays_unreadable =
      since ? now() >= *since + volume_.settings().member_timeout : verifier_.stays_bad(id);

  const bool unreadable = seen.unreadable || member->silent;
  if (unreadable && !watched.told_unreadable) {
    volume_.events().announce("member-unreadable",
                              member->silent ? "it does not answer, or fails every read"
                                             : "some of its blocks cannot be read back",
                              id);
  }
  watched.told_unreadable = unreadable;
  return seen;
}

void MemberWatch::act_on(Diagnosis diagnosis) {
  const Events& events = volume_.events();
  for (const MemberId id : diagnosis.slow) {
    // The Monitor tells of one whose reads are slow.
    if (std::ranges::count(diagnosis_.slow, id) == 0 && !members_.member(id)->slow)
      events.announce("member-slow", "its commands take far longer than the others'", id);
  }
  // When a shared fault ends, the last member to recover has not been at fault all that time.
  if (diagnosis.most_unreadable) {
    for (auto& [id, watched] : watched_) {
      if (watched.failing_reads_since) watched.failing_reads_since = now();
      verifier_.excuse(id);
    }
  }
  if (diagnosis.shared_fault && !diagnosis_.shared_fault)
    events.announce("shared-fault", kSharedFault);
  for (const auto& [id, symptom] : diagnosis.failing) {
    const MemberRecord& record = members_.state().members.at(id);
    if (members_.mode() != Mode::kWritable || record.failing != Symptom::kNone ||
        record.presence == Presence::kFailed || record.replaces) {
      continue;
    }
    volume_.amend(
        [id = id, symptom = symptom](StateMachine& machine) { machine.mark_failing(id, symptom); });
    if (Member* member = members_.member(id)) member->failing = true;
    events.announce("member-failing", describe(symptom), id);
    volume_.changed().notify_all();
  }
  diagnosis_ = std::move(diagnosis);
}

void MemberWatch::forget(MemberId id) {
  detector_.forget(id);
  std::erase(diagnosis_.slow, id);
  diagnosis_.shared_fault = false;
  verifier_.forget(id);
}

void MemberWatch::annotate(Report& report) const {
  const State& state = members_.state();
  auto described = report.members.begin();
  for (const auto& [id, record] : state.members) {
    MemberReport& member = *described;
    ++described;
    const Member* open = members_.live(id);
    if (open == nullptr) continue;
    const bool slow = std::ranges::count(diagnosis_.slow, id) > 0;
    member.slow = member.slow || slow;
    member.unreadable = member.unreadable || open->silent;
    if (!open->silent && (!slow || member.failing)) continue;
    report.warnings.push_back(
        fmt::format("{} {}; check the disk and its cable", name_members(state, std::span(&id, 1)),
                    open->silent ? "does not answer or fails every read, and counts as missing"
                                 : "is far slower than the others, and holds the array up"));
  }
  if (diagnosis_.shared_fault)
    report.warnings.push_back(fmt::format("{}, and then: weft clear {}", kSharedFault, state.name));
}

}  // namespace weft
