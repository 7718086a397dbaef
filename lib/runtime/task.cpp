#include "lib/runtime/task.h"

#include <array>
#include <new>

namespace weft::detail {
namespace {

constexpr std::size_t kStep = 128;
#ifdef __SANITIZE_ADDRESS__
constexpr std::size_t kClasses = 0;  // Recycling would hide a use after free.
#else
constexpr std::size_t kClasses = 48;
#endif
constexpr std::size_t kKeptPerClass = 1024;

struct FreeFrame {
  FreeFrame* next;
};

struct FreeList {
  FreeList() = default;
  FreeList(const FreeList&) = delete;
  FreeList& operator=(const FreeList&) = delete;
  ~FreeList() {
    while (head != nullptr) {
      FreeFrame* frame = head;
      head = frame->next;
      ::operator delete(frame);
    }
  }

  FreeFrame* head = nullptr;
  std::size_t length = 0;
};

FreeList* list_for(std::size_t size) {
  thread_local std::array<FreeList, kClasses> lists;
  return size / kStep < lists.size() ? &lists[size / kStep] : nullptr;
}

}  // namespace

void* PooledFrame::operator new(std::size_t size) {  // NOLINT(misc-new-delete-overloads)
  FreeList* list = list_for(size);
  if (list == nullptr) return ::operator new(size);
  if (list->head == nullptr) return ::operator new((size / kStep + 1) * kStep);
  --list->length;
  return std::exchange(list->head, list->head->next);
}

void PooledFrame::operator delete(void* frame, std::size_t size) {
  FreeList* list = list_for(size);
  if (list == nullptr || list->length == kKeptPerClass) {
    ::operator delete(frame);
    return;
  }
  ++list->length;
  list->head = new (frame) FreeFrame{list->head};
}

}  // namespace weft::detail
