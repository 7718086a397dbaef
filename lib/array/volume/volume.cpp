#include "lib/array/volume/volume.h"

#include <algorithm>

namespace weft {
namespace {

constexpr u64 kBaseWorkMemory = 4 * kMiB;

bool is_job(Access access) { return access == Access::kJobRead || access == Access::kJobWrite; }
bool is_write(Access access) { return access == Access::kWrite || access == Access::kJobWrite; }

// What an operation on so many lanes takes besides its buffers: coroutines, locations, and for each
// block its entries, its transfers and its place in an update.
u64 bookkeeping_for(const Shape& shape, u64 lanes) {
  const Code& code = shape.code();
  lanes = std::clamp<u64>(lanes, 1, shape.geometry.lanes());
  return 8 * kKiB + code.width() * sizeof(StripeMap::value_type) +
         lanes * (512 + u64{code.positions()} * 256);
}

}  // namespace

Volume::Volume(Host& host, const Settings& settings, bool read_only)
    : read_only_(read_only), events_(host, machine_.state()) {
  configure(settings);
}

void Volume::configure(const Settings& settings) {
  settings_ = settings;
  pages_.resize(settings.cache_size / 4);
  if (const u64 size = kBaseWorkMemory + settings.cache_size / 4; size != memory_.size())
    memory_.resize(size);
  plans_.clear();
  changed_.notify_all();
}

bool Volume::try_configure(const Settings& settings) {
  if (settings.cache_size != settings_.cache_size || settings.strategy != settings_.strategy ||
      settings.objective != settings_.objective) {
    return false;
  }
  settings_ = settings;
  changed_.notify_all();
  return true;
}

Plans& Volume::plans(const Shape& shape) {
  const CodePtr& code = shape.geometry.code;
  for (const auto& [known, plans] : plans_) {
    if (known == code) return *plans;
  }
  std::erase_if(plans_, [&](const auto& entry) {
    return std::ranges::none_of(
        state().shapes, [&](const Shape& held) { return held.geometry.code == entry.first; });
  });
  return *plans_.emplace_back(code, std::make_unique<Plans>(code, settings_)).second;
}

Task<Status> Volume::reconfigure(Transition change) {
  const Permit gate = co_await exclude_all();
  co_return co_await reconfigure_excluded(std::move(change));
}

Task<Status> Volume::reconfigure_excluded(Transition change) {
  if (!allows(Access::kJobWrite)) co_return co_await wait_until_allowed(Access::kJobWrite);
  const Transition apply = [&](StateMachine& machine) {
    change(machine);
    members_.note_change();
  };
  co_return co_await journal_.checkpoint(apply, Barrier::kQuiesced);
}

Task<Status> Volume::save(Transition change) {
  const Permit gate = co_await enter();
  if (!allows(Access::kJobWrite)) co_return co_await wait_until_allowed(Access::kJobWrite);
  co_return co_await journal_.checkpoint(std::move(change));
}

bool Volume::allows(Access access) const {
  if (access == Access::kRead) return members_.mode() != Mode::kSuspended;
  return members_.mode() == Mode::kWritable && (is_job(access) || members_.whole());
}

Task<Status> Volume::wait_until_allowed(Access access) {
  while (!allows(access)) {
    if (read_only_ && access != Access::kRead) {
      co_return fail(Errc::kPermission,
                     "the array is read-only; start it again without --read-only");
    }
    if (members_.mode() == Mode::kWritable) {
      co_return fail(Errc::kIo,
                     "the array takes no writes while it lacks more members than its code "
                     "tolerates; replace them");
    }
    const Error& why = members_.suspension();
    if (is_job(access)) co_return Error{Errc::kSuspended, why.message};
    const Instant deadline = members_.suspended_at() + settings_.member_timeout;
    // Members come back by themselves, but space does not; and reads resume without it.
    const bool full = why.code == Errc::kNoSpace;
    if (closing_ || (full ? access == Access::kWrite : now() >= deadline)) co_return why;
    co_await changed_.wait_until(full ? Instant::max() : deadline);
  }
  co_return Status();
}

Task<> Volume::retry_if_full() {
  if (members_.mode() == Mode::kWritable || members_.suspension().code != Errc::kNoSpace) co_return;
  ++retries_asked_;
  const u64 request = retries_asked_;
  changed_.notify_all();
  while (retries_answered_ < request && !closing_) co_await changed_.wait();
}

std::optional<u64> Volume::retry_request() const {
  return retries_asked_ > retries_answered_ ? std::optional(retries_asked_) : std::nullopt;
}

void Volume::answer_retry(u64 request) {
  retries_answered_ = request;
  changed_.notify_all();
}

Blocks Volume::blocks_of(u32 shape, Stripe stripe) const {
  return state().shapes[shape].blocks_of(stripe).within(state().blocks_in(shape));
}

Blocks Volume::stripe_around(ArrayBlock block) const {
  const u32 shape = state().shape_of(block);
  return blocks_of(shape, state().shapes[shape].stripe_of(block));
}

Task<Result<StripeLock>> Volume::lock_stripe(ArrayBlock block, u64 count, Access access) {
  for (;;) {
    if (!allows(access)) WEFT_CO_TRY(co_await wait_until_allowed(access));
    StripeLock lock;
    lock.gate = co_await enter();
    if (!allows(access)) continue;
    if (block >= state().all_blocks().end) {
      co_return fail(Errc::kInvalid, "the array has shrunk to end before this request");
    }
    lock.shape_index = state().shape_of(block);
    lock.shape = &state().shapes[lock.shape_index];
    lock.stripe = lock.shape->stripe_of(block);
    lock.blocks = blocks_of(lock.shape_index, lock.stripe);
    if (access == Access::kWrite && !lock.blocks.within(fence_).empty()) {
      lock.gate.release();
      co_await changed_.wait();
      continue;
    }
    lock.guard = co_await locks_.lock(lock.shape_index, lock.stripe, is_write(access));
    const u64 bookkeeping = bookkeeping_for(*lock.shape, count);
    Permit admission = co_await memory_.queue(access == Access::kRead, bookkeeping);
    lock.memory = memory_.admit(std::move(admission), bookkeeping);
    if (allows(access)) co_return lock;
  }
}

Task<Result<StripeLock>> Volume::lock_stripe(u32 shape, Stripe stripe, Access access) {
  StripeLock lock;
  lock.gate = co_await enter();
  if (shape >= state().shapes.size() || stripe >= state().shapes[shape].end_stripe()) {
    co_return fail(Errc::kInterrupted, "the array has changed shape");
  }
  lock.shape_index = shape;
  lock.shape = &state().shapes[shape];
  lock.stripe = stripe;
  lock.blocks = blocks_of(shape, stripe);
  lock.guard = co_await locks_.lock(shape, stripe, is_write(access));
  const u64 bookkeeping = bookkeeping_for(*lock.shape, lock.shape->geometry.lanes());
  Permit admission = co_await memory_.queue(false, bookkeeping);
  lock.memory = memory_.admit(std::move(admission), bookkeeping);
  if (!allows(access)) WEFT_CO_TRY(co_await wait_until_allowed(access));
  co_return lock;
}

void Volume::set_fence(Blocks blocks) {
  fence_ = blocks;
  changed_.notify_all();
}

void Volume::begin_closing() {
  closing_ = true;
  changed_.notify_all();
}

}  // namespace weft
