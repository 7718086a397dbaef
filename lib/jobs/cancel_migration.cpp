// See plan_reversal(). The old stripe that the cursor divides is whole, but part of it is no longer
// data. That part is brought up to date through the journal, behind a fence, and then one
// checkpoint turns the migration round. Until then nothing has changed that counts.
#include "lib/jobs/cancel_migration.h"

#include "lib/array/state/health.h"
#include "lib/array/stripe/write_stripe.h"
#include "lib/jobs/migration_plan.h"

namespace weft {
namespace {

Error cannot_turn(const State& state) {
  return fail(Errc::kRefused,
              "some data at the migration's cursor cannot be read just now; bring back any missing "
              "member or run 'weft write-off {}', and try again",
              state.name);
}

Task<Status> read_all(Volume& volume, Blocks blocks, u8* into) {
  while (!blocks.empty()) {
    const Result<StripeLock> lock =
        co_await volume.lock_stripe(blocks.first, blocks.count(), Access::kJobRead);
    if (!lock) co_return lock.error();
    const StripeRead read{.blocks = blocks.within(lock->blocks), .into = into};
    const Result<ReadOutcome> outcome = co_await read_stripe(volume, *lock, read);
    if (!outcome) co_return outcome.error();
    if (!outcome->complete) co_return cannot_turn(volume.state());
    into += read.blocks.count() * kBlockSize;
    blocks.first = read.blocks.end;
  }
  co_return Status();
}

// All of the stripe is written, so that nothing of it needs to be read, or could be given up.
Task<Status> rewrite_old_stripe(Volume& volume, const Shape& old, Stripe stripe) {
  const Blocks all = old.blocks_of(stripe);
  const Blocks data = all.within(volume.state().all_blocks());
  volume.set_fence(data);
  Permit drained = co_await volume.exclude_all();  // The writes under way have ended.
  drained.release();
  const WorkMemory::Share share = volume.memory().charge(data.count() * kBlockSize);
  const Buffer contents(data.count() * kBlockSize);
  WEFT_CO_TRY(co_await read_all(volume, data, contents.data()));
  std::vector<NewBlock> blocks;
  blocks.reserve(data.count());
  for (u64 i = 0; i < data.count(); ++i)
    blocks.push_back({data.first + i, contents.block(i), Checksum::of(contents.block(i))});

  const Result<StripeLock> lock = co_await volume.lock_stripe(0, stripe, Access::kJobWrite);
  if (!lock) co_return lock.error();
  const StripeWrite write{.blocks = blocks, .zeroed = {data.end, all.end}, .on_durable = [] {}};
  RetryTimer retries;
  const Status status = co_await write_stripe(volume, *lock, write, retries);
  if (!status && status.error().code == Errc::kAgain) co_return cannot_turn(volume.state());
  co_return status;
}

Status check_cancellable(const Membership& members) {
  const State& state = members.state();
  if (!state.migrating()) {
    return fail(Errc::kNotFound, "'{0}' is not migrating; to change its shape: weft migrate {0}",
                state.name);
  }
  if (state.migration.cancelled) {
    return fail(Errc::kBusy, "'{0}' is on its way back already; see 'weft wait {0}'", state.name);
  }
  const std::vector<MemberId> unreliable = unreliable_members(state, members.silent_ids());
  if (!members.whole() || !survives(state, state.shapes[0], unreliable)) {
    return fail(Errc::kRefused,
                "too many members of the old shape are missing or unreadable; replace them first, "
                "or let the migration finish with 'weft wait {}'",
                state.name);
  }
  return {};
}

}  // namespace

Task<Status> cancel_migration(Supervisor& supervisor) {
  Volume& volume = supervisor.volume();
  const State& state = volume.state();
  const Result<Permit> permit = co_await supervisor.begin_command();
  if (!permit) co_return permit.error();
  WEFT_CO_TRY(check_cancellable(volume.members()));
  const Permit no_jobs = co_await supervisor.jobs().hold();
  WEFT_CO_TRY(check_cancellable(volume.members()));
  // With both permits, the shapes and the cursor stay as they are.
  const Result<MigrationPlan> plan = plan_reversal(state);
  if (!plan) co_return plan.error();
  const ArrayBlock cursor = state.migration.cursor;
  Status status;
  if (cursor != plan->migration.cursor && cursor < state.all_blocks().end)
    status = co_await rewrite_old_stripe(volume, plan->to, plan->to.stripe_of(cursor));
  const Transition reverse = [&](StateMachine& machine) {
    machine.reverse_migration(plan->from, plan->to, plan->migration);
  };
  if (status) status = co_await supervisor.reconciler().reconfigure(reverse);
  volume.set_fence({});
  if (status) supervisor.jobs().try_again();
  co_return status;
}

}  // namespace weft
