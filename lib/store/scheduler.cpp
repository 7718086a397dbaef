#include "lib/store/scheduler.h"

#include <span>

namespace weft {
namespace {

constexpr u64 kMostPassing = 8 * kMiB;
constexpr u64 kSeekBytes = kMiB;  // A short seek takes as long as moving these.

bool is_for_client(IoClass io_class) {
  return io_class == IoClass::kClient || io_class == IoClass::kStream;
}

struct EnterElevator : std::suspend_always {
  std::function<void(std::coroutine_handle<>)> enter;
  void await_suspend(std::coroutine_handle<> handle) const { enter(handle); }
};

}  // namespace

Scheduler::Ticket::Ticket(Scheduler& owner, IoClass io_class, bool write, MemberOffset offset,
                          u64 length)
    : owner_(owner), io_class_(io_class), elevator_(nullptr), entry_{offset, length} {
  if (io_class == IoClass::kStream) elevator_ = &owner.streams_.at(write ? 1 : 0);
  if (io_class == IoClass::kJob) elevator_ = &owner.jobs_.at(write ? 1 : 0);
}

Task<> Scheduler::Ticket::begin() {
  if (is_for_client(io_class_)) {
    ++owner_.client_commands_;
    owner_.share_.clients().begin();
  }
  if (elevator_ == nullptr) {
    if (io_class_ == IoClass::kClient && !owner_.admits_clients())
      co_await owner_.clients_admitted_.wait();
    mark_ = owner_.marks_.insert(owner_.marks_.end(), owner_.passed_);
    co_return;
  }
  EnterElevator wait;
  wait.enter = [this](std::coroutine_handle<> handle) {
    entry_.waiter = handle;
    elevator_->add(entry_);
    if (io_class_ == IoClass::kJob) owner_.share_.begin_job_command();
    owner_.issue();
  };
  co_await wait;
}

Scheduler::Ticket::~Ticket() {
  if (elevator_ != nullptr) {
    elevator_->finish(entry_);
  } else {
    owner_.marks_.erase(mark_);
  }
  if (is_for_client(io_class_)) {
    --owner_.client_commands_;
    owner_.share_.clients().end();
  }
  if (io_class_ == IoClass::kJob) {
    owner_.job_progress_ += entry_.length + (entry_.seeks ? kSeekBytes : 0);
    owner_.share_.note_job_progress(owner_.job_progress_);
    owner_.share_.end_job_command();
  }
  owner_.issue();
}

Scheduler::Scheduler(TimeShare& share)
    : share_(share), listener_(share.listen([this] {
        job_progress_ = 0;
        issue();
      })) {}

bool Scheduler::admits_clients() const {
  return share_.turn() != TimeShare::TurnOf::kJobs || job_bytes() == 0 ||
         share_.holds_bulk_writes();
}

bool Scheduler::admits_jobs() const {
  return share_.turn() == TimeShare::TurnOf::kJobs ||
         (share_.turn() == TimeShare::TurnOf::kShared && client_commands_ == 0);
}

void Scheduler::issue() {
  if (admits_clients()) {
    clients_admitted_.notify_all();
    issue_from(streams_);
  }
  if (admits_jobs()) issue_from(jobs_);
}

void Scheduler::issue_from(Elevators& elevators) {
  for (Elevator& elevator : std::span(elevators).first(share_.holds_bulk_writes() ? 1 : 2)) {
    while (marks_.empty() || passed_ - marks_.front() < kMostPassing) {
      const Elevator::QueuedCommand* entry = elevator.take();
      if (entry == nullptr) break;
      passed_ += entry->length;
      Loop::current().post(entry->waiter);
    }
  }
}

}  // namespace weft
