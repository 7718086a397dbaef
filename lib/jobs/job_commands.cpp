#include "lib/jobs/job_commands.h"

namespace weft {

Task<Status> start_scrub(Supervisor& supervisor, ArrayDevice& device, bool check_only) {
  // Else it would report damage in blocks that a client has overwritten and flushed. If they cannot
  // be stored, there is all the more reason to scrub.
  Volume& volume = supervisor.volume();
  if (volume.journal().intent_log().size() > 0 && volume.allows(Access::kWrite))
    (void)co_await device.write_back();
  const Result<Permit> permit = co_await supervisor.begin_command();
  if (!permit) co_return permit.error();
  const State& state = supervisor.volume().state();
  if (state.scrub)
    co_return fail(Errc::kBusy, "a scrub is under way; see 'weft wait {}'", state.name);
  const Transition record = [&](StateMachine& machine) { machine.begin_scrub(check_only); };
  co_return co_await supervisor.reconciler().reconfigure(record);
}

Task<Status> stop_scrub(Supervisor& supervisor) {
  const Result<Permit> permit = co_await supervisor.begin_command();
  if (!permit) co_return permit.error();
  const State& state = supervisor.volume().state();
  if (!state.scrub) co_return fail(Errc::kNotFound, "no scrub is under way");
  const Transition forget = [](StateMachine& machine) { machine.cancel_scrub(); };
  co_return co_await supervisor.reconciler().reconfigure(forget);
}

Task<Status> pause_jobs(Supervisor& supervisor, bool paused) {
  const Result<Permit> permit = co_await supervisor.begin_command();
  if (!permit) co_return permit.error();
  const Transition record = [&](StateMachine& machine) { machine.set_paused(paused); };
  WEFT_CO_TRY(co_await supervisor.volume().save(record));
  if (!paused) supervisor.jobs().try_again();
  supervisor.volume().changed().notify_all();
  co_return Status();
}

Task<Status> write_off_losses(Supervisor& supervisor) {
  const Result<Permit> permit = co_await supervisor.begin_command();
  if (!permit) co_return permit.error();
  const State& state = supervisor.volume().state();
  if (!supervisor.volume().members().whole()) {
    co_return fail(Errc::kRefused,
                   "'{}' lacks more members than it tolerates; replace or rebuild them first",
                   state.name);
  }
  supervisor.jobs().write_off();
  co_return Status();
}

}  // namespace weft
