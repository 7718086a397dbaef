#include "lib/array/recovery/recovery.h"

#include <algorithm>
#include <map>

#include "lib/array/recovery/last_batch.h"
#include "lib/array/recovery/log_replay.h"
#include "lib/array/recovery/replays.h"
#include "lib/store/end_mark.h"

namespace weft {
namespace {

constexpr int kMostDecisions = 16;

class Recovery {
 public:
  explicit Recovery(Volume& volume) : volume_(volume), members_(volume.members()) {}

  Task<Status> run(bool scan, bool force);

 private:
  Task<> find_manifests(Member& member);
  Task<> scan_journals();
  Task<Status> restore_log(LogReplay& log, bool force);
  Task<Result<BatchDecision>> list_replays(bool force);
  Task<Result<BatchDecision>> list_replays_until_stable(bool force);

  Volume& volume_;
  Membership& members_;
  std::map<Sequence, std::vector<u8>> manifests_;
  std::map<const Member*, Sequence> newest_held_;
  std::map<const Member*, u64> scanned_;      // How many blocks of each journal have been read.
  std::map<const Member*, u64> last_record_;  // Where the manifests say that it begins.
};

Task<> Recovery::find_manifests(Member& member) {
  const State& state = volume_.state();
  const std::function<void(FoundManifest)> keep = [&](FoundManifest found) {
    if (found.sequence <= state.tail) return;
    Sequence& newest = newest_held_[&member];
    newest = std::max(newest, found.sequence);
    for (const JournalRecord& record : found.records) {
      u64& start = last_record_[members_.member(record.id)];
      start = std::max(start, record.start);
    }
    manifests_.try_emplace(found.sequence, std::move(found.bytes));
  };
  const std::function<bool(const u8*, u64)> is_end = [&](const u8* contents, u64 block) {
    return block > last_record_[&member] &&
           is_end_mark(contents, state.secret, member.uuid(), block);
  };
  u64& scanned = scanned_[&member];
  if (scanned > last_record_[&member]) co_return;
  scanned = co_await scan_journal(member.channel, member.areas(), state.journal_id, scanned, is_end,
                                  keep);
}

// A member that has lost a write may show an old end mark. The others' manifests then lead past it.
Task<> Recovery::scan_journals() {
  const auto scan_member = [this](Member& member) { return find_manifests(member); };
  size_t known = 0;
  do {
    known = manifests_.size();
    co_await for_each_live_member(members_, scan_member);
  } while (manifests_.size() != known);
}

// Members that have gone meanwhile are the better explanation of a block that is not found.
Task<Status> Recovery::restore_log(LogReplay& log, bool force) {
  const Status restored = co_await log.restore(volume_.journal().intent_log(), force);
  WEFT_CO_TRY(co_await members_.record_failures());
  co_return restored;
}

// Gives each member its replays, from the beginning.
Task<Result<BatchDecision>> Recovery::list_replays(bool force) {
  for (Member* member : members_.live_members()) member->drop_replays();
  LogReplay log(members_);
  if (manifests_.empty()) {
    WEFT_CO_TRY(co_await restore_log(log, force));
    co_return BatchDecision();
  }
  const auto& [last, last_bytes] = *manifests_.rbegin();
  if (last - volume_.state().tail != manifests_.size() && !force) {
    co_return fail(Errc::kCorrupt,
                   "every copy of part of the journal is damaged, so some recent writes are "
                   "unknown; connect any missing members, or accept that some blocks may be out of "
                   "date with --force");
  }
  std::optional<Manifest> manifest;
  for (const auto& [sequence, bytes] : manifests_) {
    manifest = decode_manifest(volume_.state().journal_id, bytes);
    WEFT_CHECK(manifest.has_value());
    if (sequence == last) break;
    const auto all = locate_changes(members_, *manifest, bytes.size());
    if (!all) co_return all.error();
    co_await replay_moves(members_, *manifest, *all);
    log.add(*manifest, bytes.size());
    for (const std::vector<LocatedChange>& changes : *all) {
      for (const LocatedChange& change : changes) change.member->add_replay(change.replay);
    }
  }
  co_await for_each_live_member(members_, keep_newest_replays);
  const LastBatch batch{*manifest, last_bytes, newest_held_};
  Result<BatchDecision> decision = co_await decide_last_batch(volume_, batch);
  if (!decision) co_return decision;
  volume_.journal().note_replayed(last);
  co_await log.add_last(*manifest, last_bytes.size(), decision->unstored);
  WEFT_CO_TRY(co_await restore_log(log, force));
  co_return decision;
}

// A decision that relied on a member or a block which then failed is made again.
Task<Result<BatchDecision>> Recovery::list_replays_until_stable(bool force) {
  for (;;) {
    const u64 changes = members_.changes();
    Result<BatchDecision> decision = co_await list_replays(force);
    for (int made = 1; decision && !decision->stable && made < kMostDecisions; ++made)
      decision = co_await list_replays(force);
    if (!decision || members_.changes() == changes) co_return decision;
  }
}

Task<Status> Recovery::run(bool scan, bool force) {
  const bool writable = members_.mode() == Mode::kWritable;
  Journal& journal = volume_.journal();
  journal.resume_after(volume_.state().tail);
  for (const Member* member : members_.live_members())
    journal.resume_after(member->table.applied());
  if (writable) {
    // What a killed process left in the kernel's cache must not be believed and then lost.
    co_await flush_members(members_);
    WEFT_CO_TRY(co_await members_.publish_generation());
  }
  if (scan) co_await scan_journals();
  WEFT_CO_TRY(co_await members_.record_failures());
  const Result<BatchDecision> decision = co_await list_replays_until_stable(force);
  if (!decision) co_return decision.error();
  if (!writable) co_return co_await members_.record_failures();

  const auto apply = [this](Member& member) { return apply_replays(volume_, member); };
  co_await for_each_live_member(members_, apply);
  WEFT_CO_TRY(co_await journal.checkpoint());
  if (!manifests_.empty()) {
    volume_.events().announce(
        "recovered",
        fmt::format("replayed {} batches from the journal, and dropped {} unfinished blocks",
                    manifests_.size(), decision->dropped_blocks));
  }
  co_return Status();
}

}  // namespace

Task<Status> recover(Volume& volume, bool scan, bool force) {
  Recovery recovery(volume);
  const std::vector<Member*> members = volume.members().live_members();
  for (Member* member : members) member->channel.retry_reads(true);
  const Status status = co_await recovery.run(scan, force);
  for (Member* member : members) member->channel.retry_reads(false);
  co_return status;
}

}  // namespace weft
