// One object for all equal stored forms: every member's label repeats the code and the layout.
#pragma once

#include <algorithm>
#include <memory>
#include <mutex>
#include <vector>

#include "lib/base/codec.h"
#include "lib/base/result.h"

namespace weft {

// Thread-safe. It keeps no object alive, so whoever decodes a series should hold on to the last.
template <typename T>
class Interner {
 public:
  using Pointer = std::shared_ptr<const T>;

  // As parse(in), whose result must depend only on the bytes that it consumes.
  Result<Pointer> decode(Decoder& in, Result<Pointer> (*parse)(Decoder&)) {
    if (!in.ok()) return parse(in);
    if (Pointer known = take_known(in)) return known;
    const ConstBytes before = in.rest();
    Result<Pointer> parsed = parse(in);
    if (parsed && in.ok()) remember(before.first(before.size() - in.rest().size()), *parsed);
    return parsed;
  }

 private:
  static constexpr size_t kMostForms = 16;

  struct Form {
    std::vector<u8> bytes;
    std::weak_ptr<const T> object;
  };

  Pointer take_known(Decoder& in) {
    const ConstBytes rest = in.rest();
    const std::lock_guard lock(mutex_);
    for (const auto& [bytes, object] : forms_) {
      if (bytes.size() > rest.size() || !std::equal(bytes.begin(), bytes.end(), rest.begin()))
        continue;
      if (Pointer known = object.lock()) {
        in.raw(bytes.size());
        return known;
      }
    }
    return nullptr;
  }

  void remember(ConstBytes bytes, const Pointer& object) {
    const std::lock_guard lock(mutex_);
    std::erase_if(forms_, [](const Form& form) { return form.object.expired(); });
    if (forms_.size() == kMostForms) forms_.erase(forms_.begin());
    forms_.push_back({{bytes.begin(), bytes.end()}, object});
  }

  std::mutex mutex_;
  std::vector<Form> forms_;  // Oldest first.
};

}  // namespace weft
