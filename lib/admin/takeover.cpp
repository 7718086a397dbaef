#include "lib/admin/takeover.h"

#include "lib/runtime/buffer.h"
#include "lib/runtime/sync.h"
#include "lib/store/areas.h"

namespace weft {
namespace {

class TakenDisk final : public Disk {
 public:
  explicit TakenDisk(DiskPtr disk) : disk_(std::move(disk)) {}

  [[nodiscard]] const std::string& path() const override { return disk_->path(); }
  [[nodiscard]] u64 size() const override { return disk_->size(); }
  void notice_growth() override { disk_->notice_growth(); }
  [[nodiscard]] bool rotating() const override { return disk_->rotating(); }
  [[nodiscard]] DiskIdentity identity() const override { return disk_->identity(); }
  [[nodiscard]] bool shared() const override { return disk_->shared(); }
  [[nodiscard]] Status check_presence() override { return disk_->check_presence(); }
  [[nodiscard]] std::optional<Duration> silence() const override { return disk_->silence(); }
  Task<Status> probe(Bytes block) override { return disk_->probe(block); }

  Task<Status> readv(MemberOffset offset, std::span<const iovec> parts) override {
    return disk_->readv(offset, parts);
  }
  Task<Status> writev(MemberOffset offset, std::span<const iovec> parts) override {
    return cleared_ ? disk_->writev(offset, parts) : clear_and_write(offset, parts);
  }
  Task<Status> flush() override { return disk_->flush(); }
  [[nodiscard]] bool can_discard() const override { return cleared_ && disk_->can_discard(); }
  Task<Status> discard(MemberOffset offset, u64 length) override {
    return cleared_ ? disk_->discard(offset, length) : Disk::discard(offset, length);
  }
  Task<Status> transfer_urgently(bool writing, MemberOffset offset, Bytes block) override {
    return writing && !cleared_ ? write(offset, block)
                                : disk_->transfer_urgently(writing, offset, block);
  }
  Task<Status> writev_gated(MemberOffset offset, std::span<const iovec> parts,
                            const Gate& gate) override {
    return cleared_ ? disk_->writev_gated(offset, parts, gate) : clear_and_write(offset, parts);
  }

 private:
  Task<Status> clear_and_write(MemberOffset offset, std::span<const iovec> parts) {
    const Permit turn = co_await clearing_.acquire();
    if (!cleared_) {
      const Buffer zeros = Buffer::zeroed(kLabelZone);
      WEFT_CO_TRY(co_await disk_->write(MemberOffset(0), zeros.bytes()));
      WEFT_CO_TRY(co_await disk_->write(MemberOffset(size() - kLabelZone), zeros.bytes()));
      cleared_ = true;
    }
    co_return co_await disk_->writev(offset, parts);
  }

  DiskPtr disk_;
  bool cleared_ = false;
  Semaphore clearing_;
};

}  // namespace

DiskPtr cleared_at_first_write(DiskPtr disk) {
  return std::make_shared<TakenDisk>(std::move(disk));
}

}  // namespace weft
