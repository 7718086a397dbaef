// 1. A record is overwritten only if it is ours, released, left by a process known to have ended,
//    or has not changed for the whole of its lease.
// 2. A write goes to a member only within half a lease of seeing that its record was still ours,
//    or straight after a beat. The other half is the time that the write has to land. One that
//    has waited in the disk's queue is checked again as it leaves, and beats skip that queue.
//    A discard is a write, and waits in no queue.
// 3. Whoever takes a member looks again after a pause, so of two that race, the later one wins.
// 4. A member that someone else has held since we did is never taken back: what this process
//    knows of the array may be out of date.
// No two clocks are ever compared.
#include "lib/store/heartbeat.h"

#include <algorithm>

#include "lib/base/codec.h"
#include "lib/base/hash.h"
#include "lib/base/log.h"
#include "lib/runtime/buffer.h"

namespace weft {
namespace {

using std::chrono::milliseconds;

constexpr u64 kMagic = 0x5441454254464557;  // "WEFTBEAT"
constexpr int kBeatsPerLease = 10;
constexpr int kLooksPerLease = 40;
constexpr u64 kLongestLeaseMilliseconds = 600'000;
constexpr size_t kLongestHostName = 64;
constexpr Duration kLeastSettling = milliseconds(20);

}  // namespace

// It fits in a sector, so it is never torn. A block that does not verify is an empty record.
struct Heartbeat::LeaseRecord {
  static Task<Result<LeaseRecord>> read(Disk& disk);
  Task<Status> write(Disk& disk) const;
  [[nodiscard]] std::string who() const;
  bool operator==(const LeaseRecord&) const = default;

  u64 token = 0;
  u64 epoch = 0;  // Rises with each change of holder, which tells a successor from an old image.
  u64 beats = 0;
  bool held = false;
  u64 lease_milliseconds = 0;
  Holder holder;
};

struct Heartbeat::Lease {
  explicit Lease(DiskPtr inner) : disk(std::move(inner)) {}

  DiskPtr disk;
  std::optional<LeaseRecord> vacant;  // A record that watch() found nobody to be behind.
  LeaseRecord ours;
  bool taken = false;
  bool wanted = true;
  Instant safe_until = Instant::min();
  Status gone;
  Semaphore turn;  // For using the block.
};

class Heartbeat::GuardedDisk final : public Disk {
 public:
  GuardedDisk(Heartbeat& owner, LeasePtr lease) : owner_(&owner), lease_(std::move(lease)) {}
  ~GuardedDisk() override {
    lease_->wanted = false;
    if (lease_->taken && lease_->gone.ok()) owner_->changed_.notify_all();
  }

  [[nodiscard]] const std::string& path() const override { return lease_->disk->path(); }
  [[nodiscard]] u64 size() const override { return lease_->disk->size(); }
  void notice_growth() override { lease_->disk->notice_growth(); }
  [[nodiscard]] DiskIdentity identity() const override { return lease_->disk->identity(); }
  [[nodiscard]] bool shared() const override { return true; }
  [[nodiscard]] bool rotating() const override { return lease_->disk->rotating(); }
  [[nodiscard]] Status check_presence() override {
    return lease_->gone ? lease_->disk->check_presence() : lease_->gone;
  }
  [[nodiscard]] std::optional<Duration> silence() const override { return lease_->disk->silence(); }
  Task<Status> probe(Bytes block) override { return lease_->disk->probe(block); }

  Task<Status> readv(MemberOffset offset, std::span<const iovec> parts) override {
    if (!lease_->gone) co_return lease_->gone;
    co_return co_await lease_->disk->readv(offset, parts);
  }
  Task<Status> writev(MemberOffset offset, std::span<const iovec> parts) override {
    WEFT_CO_TRY(co_await confirm());
    co_return co_await lease_->disk->writev_gated(offset, parts, gate_);
  }
  Task<Status> flush() override {
    if (!lease_->gone) co_return lease_->gone;
    co_return co_await lease_->disk->flush();
  }
  [[nodiscard]] bool can_discard() const override { return lease_->disk->can_discard(); }
  Task<Status> discard(MemberOffset offset, u64 length) override {
    WEFT_CO_TRY(co_await confirm());
    co_return co_await lease_->disk->discard(offset, length);
  }

 private:
  Task<Status> confirm() {
    if (!lease_->gone || now() < lease_->safe_until) co_return lease_->gone;
    co_return co_await owner_->hold(lease_);
  }

  Gate gate_ = [this] { return confirm(); };
  Heartbeat* owner_;  // Not used once the lease is gone, which release() ensures if it was taken.
  LeasePtr lease_;
};

// A bad sector counts as empty: the next write heals it, and the other members still guard.
Task<Result<Heartbeat::LeaseRecord>> Heartbeat::LeaseRecord::read(Disk& disk) {
  const Buffer block(kBlockSize);
  const Status status = co_await disk.transfer_urgently(false, kHeartbeatOffset, block.bytes());
  if (!status && status.error().code == Errc::kGone) co_return status.error();
  if (!status) co_return LeaseRecord();
  const ConstBytes body = block.bytes().subspan(sizeof(u64), kSectorSize - sizeof(u64));
  Decoder in(block.bytes().first(kSectorSize));
  in.require(in.fixed(8) == hash(body));
  in.require(in.fixed(8) == kMagic);
  LeaseRecord record;
  record.token = in.fixed(8);
  record.epoch = in.number();
  record.beats = in.number();
  record.held = in.number(1) != 0;
  record.lease_milliseconds = in.number(kLongestLeaseMilliseconds);
  record.holder.host = in.text();
  record.holder.pid_scope = in.fixed(8);
  record.holder.pid = in.number();
  record.holder.started = in.number();
  if (!in.ok()) record = LeaseRecord();
  co_return record;
}

Task<Status> Heartbeat::LeaseRecord::write(Disk& disk) const {
  Encoder out;
  out.fixed(kMagic, 8);
  out.fixed(token, 8);
  for (const u64 number : {epoch, beats, u64{held}, lease_milliseconds}) out.number(number);
  out.text(holder.host.substr(0, kLongestHostName));
  out.fixed(holder.pid_scope, 8);
  out.number(holder.pid);
  out.number(holder.started);
  std::vector<u8> body = out.take();
  body.resize(kSectorSize - sizeof(u64));
  Encoder sector;
  sector.fixed(hash(body), 8);
  sector.raw(body);
  const Buffer block = Buffer::zeroed(kBlockSize);
  std::ranges::copy(sector.bytes(), block.data());
  co_return co_await disk.transfer_urgently(true, kHeartbeatOffset, block.bytes());
}

std::string Heartbeat::LeaseRecord::who() const {
  std::string host = holder.host;
  std::ranges::replace_if(host, [](char letter) { return letter <= ' ' || letter > '~'; }, '?');
  return fmt::format("process {} on host {}", holder.pid, host);
}

Heartbeat::Heartbeat(Holder self, Duration lease_time)
    : self_(std::move(self)), lease_time_(lease_time) {}

Task<Status> Heartbeat::check(std::vector<DiskPtr> disks) {
  std::vector<LeasePtr> leases;
  for (DiskPtr& disk : disks) {
    if (disk && disk->shared()) leases.push_back(std::make_shared<Lease>(std::move(disk)));
  }
  co_return co_await watch_all(leases);
}

Task<Status> Heartbeat::acquire(std::vector<DiskPtr>& disks) {
  std::vector<LeasePtr> leases;
  for (DiskPtr& disk : disks) {
    if (!disk->shared()) continue;
    disk = std::make_shared<GuardedDisk>(*this, leases.emplace_back(std::make_shared<Lease>(disk)));
  }
  WEFT_CO_TRY(co_await watch_all(leases));
  Group taking;
  for (const LeasePtr& one : leases) taking.spawn(hold(one));
  co_await taking.join();
  for (const LeasePtr& one : leases) {
    if (const auto lost = lost_.find(one->disk->path()); lost != lost_.end())
      co_return lost->second;
  }
  co_return {};
}

DiskPtr Heartbeat::guard(DiskPtr disk) {
  if (!disk->shared()) return disk;
  const auto lease = std::make_shared<Lease>(std::move(disk));
  if (const auto lost = lost_.find(lease->disk->path()); lost != lost_.end()) {
    lease->gone = Error{Errc::kGone, lost->second.message};
  }
  return std::make_shared<GuardedDisk>(*this, lease);
}

Task<> Heartbeat::release() {
  releasing_ = true;
  changed_.notify_all();
  co_await renewals_.join();
}

Task<Status> Heartbeat::watch_all(const std::vector<LeasePtr>& leases) {
  Status conflict;
  Group watching;
  for (const LeasePtr& one : leases) watching.spawn(watch(*one, conflict));
  co_await watching.join();
  co_return conflict;
}

// Ends with the lease vacant or gone, or with a conflict over it or over another.
Task<> Heartbeat::watch(Lease& lease, Status& conflict) {
  std::optional<LeaseRecord> first;
  Instant expiry{};
  while (conflict.ok()) {
    const Instant asked = now();
    const Result<LeaseRecord> seen = co_await LeaseRecord::read(*lease.disk);
    if (!seen) {
      lease.gone = seen.error();
      break;
    }
    const Holder::Liveness liveness = seen->holder.liveness(self_);
    const bool free = !seen->held || seen->token == token_ || liveness == Holder::Liveness::kEnded;
    if (!free && (liveness == Holder::Liveness::kRunning || (first && *first != *seen))) {
      conflict.merge(fail(Errc::kBusy, "{} is in use by {}; stop the array there first",
                          lease.disk->path(), seen->who()));
    } else if (free || (first && asked >= expiry)) {
      lease.vacant = *seen;
      break;
    } else {
      if (!first) expiry = now() + milliseconds(seen->lease_milliseconds);
      first = *seen;
      co_await sleep_for(lease_time_ / kLooksPerLease);
    }
  }
}

// Makes it safe to write now.
Task<Status> Heartbeat::hold(LeasePtr lease) {
  const Permit turn = co_await lease->turn.acquire();
  if (!lease->gone || now() < lease->safe_until) co_return lease->gone;
  if (lease->taken) co_return co_await beat(*lease, true);
  Status status = co_await take(*lease);
  if (lease->taken) renewals_.spawn(renew(lease));
  co_return status;
}

Task<Status> Heartbeat::take(Lease& lease) {
  Status conflict;
  if (!lease.vacant) co_await watch(lease, conflict);
  if (!conflict) lease.gone = Error{Errc::kGone, conflict.error().message};
  if (releasing_) lease.gone.merge(fail(Errc::kGone, "the array is stopping"));
  if (!lease.vacant || !lease.gone) co_return lease.gone;
  const auto before = epochs_.find(lease.disk->path());
  if (before != epochs_.end() && lease.vacant->token != token_ &&
      lease.vacant->epoch >= before->second) {
    co_return lose(lease, *lease.vacant);
  }
  while (token_ == 0) token_ = Loop::current().random();
  lease.ours = {.token = token_,
                .epoch = lease.vacant->epoch + 1,
                .lease_milliseconds = static_cast<u64>(lease_time_ / milliseconds(1)),
                .holder = self_};
  const Instant began = now();
  WEFT_CO_TRY(co_await beat(lease, true));
  lease.taken = true;
  epochs_[lease.disk->path()] = lease.ours.epoch;
  lease.safe_until = Instant::min();
  // A rival that read the block just before our write needs about as long for its own.
  const Duration settling = std::min(kLeastSettling + 2 * (now() - began), lease_time_ / 2);
  WEFT_CO_TRY(co_await lease.disk->flush());
  co_await sleep_for(settling);
  lease.vacant.reset();
  co_return co_await beat(lease, true);
}

Task<Status> Heartbeat::beat(Lease& lease, bool held) {
  Instant asked = now();
  Result<LeaseRecord> seen = co_await LeaseRecord::read(*lease.disk);
  if (now() - asked > lease_time_ / 2) {  // This process may have been frozen since it saw that.
    asked = now();
    seen = co_await LeaseRecord::read(*lease.disk);
  }
  if (!seen) {
    lease.gone = seen.error();
    co_return lease.gone;
  }
  if (seen->token != token_ && seen->epoch >= lease.ours.epoch) co_return lose(lease, *seen);
  ++lease.ours.beats;
  lease.ours.held = held;
  WEFT_CO_TRY(co_await lease.ours.write(*lease.disk));
  lease.safe_until = asked + lease_time_ / 2;
  co_return {};
}

Status Heartbeat::lose(Lease& lease, const LeaseRecord& record) {
  const Error error = fail(
      Errc::kBusy, "{} was taken by {}; to use it here, stop the array there and restart it here",
      lease.disk->path(), record.who());
  if (lost_.emplace(lease.disk->path(), error).second) log_line(Level::kError, error.message);
  lease.gone = Error{Errc::kGone, error.message};
  return lease.gone;
}

// A beat that fails is tried again, and by the next write that finds the lease too old.
Task<> Heartbeat::renew(LeasePtr lease) {
  for (bool held = true; held;) {
    const Instant due = now() + lease_time_ / kBeatsPerLease;
    while (lease->wanted && !releasing_ && now() < due) co_await changed_.wait_until(due);
    const Permit turn = co_await lease->turn.acquire();
    if (!lease->gone) co_return;
    held = lease->wanted && !releasing_;
    if (!held) lease->gone = fail(Errc::kGone, "{} was released", lease->disk->path());
    const Status status = co_await beat(*lease, held);
    // If the release is lost, the next holder only has to wait.
    if (!held && status) (void)co_await lease->disk->flush();
  }
}

}  // namespace weft
