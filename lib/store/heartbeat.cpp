// 1. A record is overwritten only if it is ours, released, left by a process known to have ended,
//    or has not changed for the whole of its lease.
// 2. A write goes to a member only within half a lease of seeing that its record was still ours,
//    or straight after a beat. The other half is the time that the write has to land. One that
//    has waited in the disk's queue is checked again as it leaves, and beats skip that queue.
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
struct Heartbeat::Record {
  static Task<Result<Record>> read(Disk& disk);
  Task<Status> write(Disk& disk) const;
  [[nodiscard]] std::string who() const;
  bool operator==(const Record&) const = default;

  u64 token = 0;
  u64 epoch = 0;  // Rises with each change of holder, which tells a successor from an old image.
  u64 beats = 0;
  bool held = false;
  u64 lease_milliseconds = 0;
  Holder holder;
};

struct Heartbeat::Claim {
  explicit Claim(DiskPtr inner) : disk(std::move(inner)) {}

  DiskPtr disk;
  std::optional<Record> vacant;  // A record that watch() found nobody to be behind.
  Record ours;
  bool taken = false;
  bool wanted = true;
  Instant safe_until = Instant::min();
  Status gone;
  Semaphore turn;  // For using the block.
};

class Heartbeat::Guarded final : public Disk {
 public:
  Guarded(Heartbeat& owner, ClaimPtr claim) : owner_(&owner), claim_(std::move(claim)) {}
  ~Guarded() override {
    claim_->wanted = false;
    if (claim_->taken && claim_->gone.ok()) owner_->changed_.notify_all();
  }

  [[nodiscard]] const std::string& path() const override { return claim_->disk->path(); }
  [[nodiscard]] u64 size() const override { return claim_->disk->size(); }
  [[nodiscard]] bool shared() const override { return true; }

  Task<Status> readv(MemberOffset offset, std::span<const iovec> parts) override {
    if (!claim_->gone) co_return claim_->gone;
    co_return co_await claim_->disk->readv(offset, parts);
  }
  Task<Status> writev(MemberOffset offset, std::span<const iovec> parts) override {
    WEFT_CO_TRY(co_await confirm());
    co_return co_await claim_->disk->writev_gated(offset, parts, gate_);
  }
  Task<Status> flush() override {
    if (!claim_->gone) co_return claim_->gone;
    co_return co_await claim_->disk->flush();
  }

 private:
  Task<Status> confirm() {
    if (!claim_->gone || now() < claim_->safe_until) co_return claim_->gone;
    co_return co_await owner_->hold(claim_);
  }

  Gate gate_ = [this] { return confirm(); };
  Heartbeat* owner_;  // Not used once the claim is gone, which release() ensures if it was taken.
  ClaimPtr claim_;
};

// A bad sector counts as empty: the next write heals it, and the other members still guard.
Task<Result<Heartbeat::Record>> Heartbeat::Record::read(Disk& disk) {
  const Buffer block(kBlockSize);
  const Status status = co_await disk.transfer_urgently(false, kHeartbeatOffset, block.bytes());
  if (!status && status.error().code == Errc::kGone) co_return status.error();
  if (!status) co_return Record();
  const ConstBytes body = block.bytes().subspan(sizeof(u64), kSectorSize - sizeof(u64));
  Decoder in(block.bytes().first(kSectorSize));
  in.require(in.fixed(8) == hash(body));
  in.require(in.fixed(8) == kMagic);
  Record record;
  record.token = in.fixed(8);
  record.epoch = in.number();
  record.beats = in.number();
  record.held = in.number(1) != 0;
  record.lease_milliseconds = in.number(kLongestLeaseMilliseconds);
  record.holder.host = in.text();
  record.holder.realm = in.fixed(8);
  record.holder.pid = in.number();
  record.holder.started = in.number();
  if (!in.ok()) record = Record();
  co_return record;
}

Task<Status> Heartbeat::Record::write(Disk& disk) const {
  Encoder out;
  out.fixed(kMagic, 8);
  out.fixed(token, 8);
  for (const u64 number : {epoch, beats, u64{held}, lease_milliseconds}) out.number(number);
  out.text(holder.host.substr(0, kLongestHostName));
  out.fixed(holder.realm, 8);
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

std::string Heartbeat::Record::who() const {
  std::string host = holder.host;
  std::ranges::replace_if(host, [](char letter) { return letter <= ' ' || letter > '~'; }, '?');
  return fmt::format("process {} on host {}", holder.pid, host);
}

Heartbeat::Heartbeat(Holder self, Duration lease) : self_(std::move(self)), lease_(lease) {}

Task<Status> Heartbeat::check(std::vector<DiskPtr> disks) {
  std::vector<ClaimPtr> claims;
  for (DiskPtr& disk : disks) {
    if (disk && disk->shared()) claims.push_back(std::make_shared<Claim>(std::move(disk)));
  }
  co_return co_await watch_all(claims);
}

Task<Status> Heartbeat::claim(std::vector<DiskPtr>& disks) {
  std::vector<ClaimPtr> claims;
  for (DiskPtr& disk : disks) {
    if (!disk->shared()) continue;
    disk = std::make_shared<Guarded>(*this, claims.emplace_back(std::make_shared<Claim>(disk)));
  }
  WEFT_CO_TRY(co_await watch_all(claims));
  Group taking;
  for (const ClaimPtr& one : claims) taking.spawn(hold(one));
  co_await taking.join();
  for (const ClaimPtr& one : claims) {
    if (const auto lost = lost_.find(one->disk->path()); lost != lost_.end())
      co_return lost->second;
  }
  co_return {};
}

DiskPtr Heartbeat::guard(DiskPtr disk) {
  if (!disk->shared()) return disk;
  const auto claim = std::make_shared<Claim>(std::move(disk));
  if (const auto lost = lost_.find(claim->disk->path()); lost != lost_.end()) {
    claim->gone = Error{Errc::kGone, lost->second.message};
  }
  return std::make_shared<Guarded>(*this, claim);
}

Task<> Heartbeat::release() {
  releasing_ = true;
  changed_.notify_all();
  co_await keepers_.join();
}

Task<Status> Heartbeat::watch_all(const std::vector<ClaimPtr>& claims) {
  Status verdict;
  Group watching;
  for (const ClaimPtr& one : claims) watching.spawn(watch(*one, verdict));
  co_await watching.join();
  co_return verdict;
}

// Ends with the claim vacant or gone, or with a verdict against it or against another.
Task<> Heartbeat::watch(Claim& claim, Status& verdict) {
  std::optional<Record> first;
  Instant expiry{};
  while (verdict.ok()) {
    const Instant asked = now();
    const Result<Record> seen = co_await Record::read(*claim.disk);
    if (!seen) {
      claim.gone = seen.error();
      break;
    }
    const Holder::Fate fate = seen->holder.fate(self_);
    const bool free = !seen->held || seen->token == token_ || fate == Holder::Fate::kEnded;
    if (!free && (fate == Holder::Fate::kRunning || (first && *first != *seen))) {
      verdict.merge(fail(Errc::kBusy, "{} is in use by {}; stop the array there first",
                         claim.disk->path(), seen->who()));
    } else if (free || (first && asked >= expiry)) {
      claim.vacant = *seen;
      break;
    } else {
      if (!first) expiry = now() + milliseconds(seen->lease_milliseconds);
      first = *seen;
      co_await sleep_for(lease_ / kLooksPerLease);
    }
  }
}

// Makes it safe to write now.
Task<Status> Heartbeat::hold(ClaimPtr claim) {
  const Permit turn = co_await claim->turn.acquire();
  if (!claim->gone || now() < claim->safe_until) co_return claim->gone;
  if (claim->taken) co_return co_await beat(*claim, true);
  Status status = co_await take(*claim);
  if (claim->taken) keepers_.spawn(keep(claim));
  co_return status;
}

Task<Status> Heartbeat::take(Claim& claim) {
  Status verdict;
  if (!claim.vacant) co_await watch(claim, verdict);
  if (!verdict) claim.gone = Error{Errc::kGone, verdict.error().message};
  if (releasing_) claim.gone.merge(fail(Errc::kGone, "the array is stopping"));
  if (!claim.vacant || !claim.gone) co_return claim.gone;
  const auto before = epochs_.find(claim.disk->path());
  if (before != epochs_.end() && claim.vacant->token != token_ &&
      claim.vacant->epoch >= before->second) {
    co_return lose(claim, *claim.vacant);
  }
  while (token_ == 0) token_ = Loop::current().random();
  claim.ours = {.token = token_,
                .epoch = claim.vacant->epoch + 1,
                .lease_milliseconds = static_cast<u64>(lease_ / milliseconds(1)),
                .holder = self_};
  const Instant began = now();
  WEFT_CO_TRY(co_await beat(claim, true));
  claim.taken = true;
  epochs_[claim.disk->path()] = claim.ours.epoch;
  claim.safe_until = Instant::min();
  // A rival that read the block just before our write needs about as long for its own.
  const Duration settling = std::min(kLeastSettling + 2 * (now() - began), lease_ / 2);
  WEFT_CO_TRY(co_await claim.disk->flush());
  co_await sleep_for(settling);
  claim.vacant.reset();
  co_return co_await beat(claim, true);
}

Task<Status> Heartbeat::beat(Claim& claim, bool held) {
  Instant asked = now();
  Result<Record> seen = co_await Record::read(*claim.disk);
  if (now() - asked > lease_ / 2) {  // This process may have been frozen since it saw that.
    asked = now();
    seen = co_await Record::read(*claim.disk);
  }
  if (!seen) {
    claim.gone = seen.error();
    co_return claim.gone;
  }
  if (seen->token != token_ && seen->epoch >= claim.ours.epoch) co_return lose(claim, *seen);
  ++claim.ours.beats;
  claim.ours.held = held;
  WEFT_CO_TRY(co_await claim.ours.write(*claim.disk));
  claim.safe_until = asked + lease_ / 2;
  co_return {};
}

Status Heartbeat::lose(Claim& claim, const Record& record) {
  const Error error = fail(
      Errc::kBusy, "{} was taken by {}; to use it here, stop the array there and restart it here",
      claim.disk->path(), record.who());
  if (lost_.emplace(claim.disk->path(), error).second) log_line(Level::kError, error.message);
  claim.gone = Error{Errc::kGone, error.message};
  return claim.gone;
}

// A beat that fails is tried again, and by the next write that finds the lease too old.
Task<> Heartbeat::keep(ClaimPtr claim) {
  for (bool held = true; held;) {
    const Instant due = now() + lease_ / kBeatsPerLease;
    while (claim->wanted && !releasing_ && now() < due) co_await changed_.wait_until(due);
    const Permit turn = co_await claim->turn.acquire();
    if (!claim->gone) co_return;
    held = claim->wanted && !releasing_;
    if (!held) claim->gone = fail(Errc::kGone, "{} was released", claim->disk->path());
    const Status status = co_await beat(*claim, held);
    // If the release is lost, the next holder only has to wait.
    if (!held && status) (void)co_await claim->disk->flush();
  }
}

}  // namespace weft
