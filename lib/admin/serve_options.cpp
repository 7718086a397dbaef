#include "lib/admin/serve_options.h"

#include "lib/system/files.h"
#include "lib/system/words.h"

namespace weft {

Status ServeOptions::set(std::string_view assignment) {
  const Result<KeyValue> parsed = parse_assignment(assignment);
  WEFT_TRY(parsed);
  overrides.push_back(*parsed);
  return {};
}

std::vector<std::string> ServeOptions::arguments() const {
  std::vector<std::string> words = members;
  for (const auto& [key, value] : overrides)
    words.push_back(fmt::format("--set={}={}", key, value));
  if (!uuid.empty()) words.push_back("--uuid=" + uuid);
  if (read_only) words.emplace_back("--read-only");
  if (force) words.emplace_back("--force");
  return words;
}

Status save_arguments(const std::string& file, const ServeOptions& options) {
  std::string contents;
  for (const std::string& word : options.arguments()) contents += word + '\0';
  StagedFile staged(file);
  WEFT_TRY(staged.lock());
  WEFT_TRY(staged.write(contents));
  return staged.commit();
}

Result<std::vector<std::string>> load_arguments(const std::string& file) {
  const Result<std::string> contents = read_small_file(file);
  WEFT_TRY(contents);
  return split(*contents, '\0');
}

}  // namespace weft
