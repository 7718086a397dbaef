// Any bytes are a settings file, or an error that names the file. An edit changes its key alone,
// and any bytes survive as a member's path.
#include "lib/admin/config_file.h"

extern "C" int LLVMFuzzerTestOneInput(const weft::u8* data, size_t size) {
  using namespace weft;
  const std::string bytes(reinterpret_cast<const char*>(data), size);
  Result<Config> config = parse_config(bytes, "f");
  if (!config) {
    WEFT_CHECK(config.error().message.starts_with("f:"));
    return 0;
  }
  const std::vector<std::string> members{"/" + bytes, "/b"};
  std::vector<ConfigEdit> edits = edits_to_remember("u", members);
  edits.push_back(edits_for({{"window", "9"}})[0]);
  const Result<std::string> text = edit_config(bytes, edits, "f");
  WEFT_CHECK(text);
  const Result<Config> edited = parse_config(*text, "f");
  WEFT_CHECK(edited && edited->members == members && edited->uuid == "u");
  config->array.window = 9;
  for (const Setting& setting : all_settings()) {
    WEFT_CHECK(setting.get(*edited) == setting.get(*config));
    Config copy;
    WEFT_CHECK(setting.set(copy, setting.get(*config)) &&
               setting.get(copy) == setting.get(*config));
  }
  return 0;
}
