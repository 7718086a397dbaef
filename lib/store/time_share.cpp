#include "lib/store/time_share.h"

#include <algorithm>

namespace weft {
namespace {

using namespace std::chrono_literals;

// For the busiest member. Coming from the clients' places and going back costs a tenth of that.
constexpr u64 kJobTurnBytes = 32 * kMiB;
constexpr Duration kLongestJobTurn = 2s;
// Clients that never pause get this many parts of the time, and jobs get one.
constexpr double kClientParts = 1.8;
constexpr double kClientPartsIfJobsFirst = 0.25;
constexpr double kBusyShare = 0.3;  // Of the time, with some client waiting for some member.
constexpr Duration kSampleTime = 250ms;
constexpr Duration kClientsGoneAfter = 50ms;

}  // namespace

void TimeShare::hold_bulk_writes(bool held) {
  bulk_writes_held_ = held;
  for (const std::function<void()>& call : listeners_) call();
}

void TimeShare::begin_job_command() {
  ++job_commands_;
  if (job_commands_ == 1) review();
}

void TimeShare::end_job_command() {
  --job_commands_;
  if (job_commands_ == 0) review();
}

void TimeShare::note_job_progress(u64 bytes) {
  if (turn_ != TurnOf::kJobs || bytes < kJobTurnBytes) return;
  ends_ = now();
  review();
}

void TimeShare::review() {
  const Instant time = now();
  const Duration length = std::max(time - began_, Duration(1));
  if (turn_ == TurnOf::kJobs) {
    const double parts = client_share_ * (jobs_first_ ? kClientPartsIfJobsFirst : kClientParts);
    if (time >= ends_ || job_commands_ == 0)
      begin_turn(TurnOf::kClients, std::chrono::duration_cast<Duration>(length * parts));
  } else if (turn_ == TurnOf::kClients && clients_.idle_for() >= kClientsGoneAfter) {
    begin_turn(TurnOf::kShared, kSampleTime);
  } else if (time >= ends_ && job_commands_ > 0) {
    client_share_ = std::chrono::duration<double>(clients_.total() - client_time_) / length;
    if (client_share_ > kBusyShare) {
      begin_turn(TurnOf::kJobs, kLongestJobTurn);
    } else {
      begin_turn(TurnOf::kShared, kSampleTime);
    }
  }
  set_timer();
}

void TimeShare::begin_turn(TurnOf turn, Duration length) {
  turn_ = turn;
  began_ = now();
  ends_ = began_ + length;
  client_time_ = clients_.total();
  for (const std::function<void()>& call : listeners_) call();
}

void TimeShare::set_timer() {
  Loop& loop = Loop::current();
  if (timer_) loop.cancel(*timer_);
  timer_.reset();
  if (job_commands_ == 0) return;
  timer_ = loop.call_at(std::min(ends_, now() + kClientsGoneAfter), [this] {
    timer_.reset();
    review();
  });
}

}  // namespace weft
