-- Wireshark's dissector for the files of `cellfree inspect --pcap`, which also fills in its fields.
-- Load it with: wireshark -X lua_script:cellfree.lua run.pcapng
-- It keeps to what Lua 5.2 and 5.4 share, so it has no bit operators and no 64-bit Lua integers.

local SIGNATURE = "$signature"
local PREAMBLE = {
$preamble
}
local HEADER = {
$header
}
local EXTENSIONS = {
$extensions
}
local DEEPEST, LONGEST_NAME, LONGEST_BRIEF, LONGEST_INFO = 8, 60, 80, 240
local NOT_IN_INFO = { v = true, ap = true, parent = true, session = true }

-- Wireshark refuses a second protocol of one name, so a second copy only adds its fields.
local is_first, cellfree = pcall(Proto, "cellfree", "Cell-free fronthaul")
if not is_first then
  if _G.cellfree_add_extensions then _G.cellfree_add_extensions(EXTENSIONS) end
  return
end

local array = ProtoField.string("cellfree.array", "array")
local other = ProtoField.string("cellfree.other", "other")
local payload = ProtoField.bytes("cellfree.payload", "payload")
cellfree.fields = { array, other, payload }

local function declare(rows, fields)
  local added = {}
  for _, row in ipairs(rows) do
    local name, kind = row[1], row[2]
    if not fields[name] then
      fields[name] = { kind = kind, field = ProtoField[kind]("cellfree." .. name, name) }
      added[#added + 1] = fields[name].field
    end
  end
  cellfree.fields = added  -- This adds to those that it has.
  return fields
end

local preamble_fields, header_fields = declare(PREAMBLE, {}), declare(HEADER, {})
local extension_fields = declare(EXTENSIONS, {})
function _G.cellfree_add_extensions(rows) declare(rows, extension_fields) end

local invalid = ProtoExpert.new(
  "cellfree.expert.invalid", "Invalid message", expert.group.MALFORMED, expert.severity.ERROR)
local noted = ProtoExpert.new(
  "cellfree.expert.note", "Message with a note", expert.group.SEQUENCE, expert.severity.NOTE)
cellfree.experts = { invalid, noted }

-- Text

local function cut(text, most)
  return #text <= most and text or text:sub(1, most - 3) .. "..."
end

local function printable(bytes)
  return (bytes:gsub("[^ -~]", function(byte) return ("\\x%02x"):format(byte:byte()) end))
end

-- MessagePack. Wireshark's own dissector of it gives no values by name.

-- By first byte: the kind, the bytes that hold the size, and the size that comes on top of it.
local FORMS = {
  [0xc0] = { "nil", 0, 0 }, [0xc2] = { "bool", 0, 0 }, [0xc3] = { "bool", 0, 0 },
  [0xca] = { "double", 0, 4 }, [0xcb] = { "double", 0, 8 },
  [0xdc] = { "list", 2, 0 }, [0xdd] = { "list", 4, 0 },
  [0xde] = { "map", 2, 0 }, [0xdf] = { "map", 4, 0 },
}
for step, width in ipairs({ 1, 2, 4 }) do
  FORMS[0xc3 + step] = { "bytes", width, 0 }
  FORMS[0xc6 + step] = { "bytes", width, 1 }
  FORMS[0xd8 + step] = { "string", width, 0 }
end
for step, width in ipairs({ 1, 2, 4, 8 }) do
  FORMS[0xcb + step] = { "uint64", 0, width }
  FORMS[0xcf + step] = { "int64", 0, width }
end
for step, width in ipairs({ 1, 2, 4, 8, 16 }) do FORMS[0xd3 + step] = { "bytes", 0, 1 + width } end
for size = 0, 15 do
  FORMS[0x80 + size], FORMS[0x90 + size] = { "map", 0, size }, { "list", 0, size }
end
for size = 0, 31 do FORMS[0xa0 + size], FORMS[0xe0 + size] = { "string", 0, size }, { "int64" } end
for first = 0, 0x7f do FORMS[first] = { "uint64" } end

-- Return the value at an offset without its items, or nil if no value fits before `stop`.
local function read_head(tvb, offset, stop)
  local form = offset < stop and FORMS[tvb(offset, 1):uint()]
  if not form then return nil end
  local kind, width = form[1], form[2]
  local start, size = offset, 1  -- A small integer is its own first byte.
  if width then
    start = offset + 1 + width
    if start > stop then return nil end
    size = form[3] + (width > 0 and tvb(offset + 1, width):uint() or 0)
  end
  local node = { kind = kind, offset = offset, stop = start, count = 0, items = {} }
  if kind == "list" or kind == "map" then
    node.count = kind == "map" and 2 * size or size
    return node
  end
  node.stop = start + size
  if node.stop > stop then return nil end
  if kind == "uint64" then
    node.value = tvb(start, size):uint64()
  elseif kind == "int64" then
    local bytes = tvb(start, size)
    node.value = size == 8 and bytes:int64() or Int64.new(bytes:int())
    if tvb(start, 1):uint() < 0x80 then node.kind, node.value = "uint64", bytes:uint64() end
  elseif kind == "double" then
    node.value = tvb(start, size):float()
  elseif kind == "bool" then
    node.value = tvb(offset, 1):uint() == 0xc3
  elseif kind == "string" then
    node.value = size > 0 and tvb:raw(start, size) or ""
  elseif kind == "bytes" then
    node.value = "0x" .. (size > 0 and tvb(start, size):bytes():tohex(true) or "")
  end
  return node
end

-- Return the whole value at an offset, or nil. What lies too deep is passed over in a loop.
local function read(tvb, offset, stop, depth)
  local node = read_head(tvb, offset, stop)
  local pending = node and node.count or 0
  while pending > 0 do
    local item
    if depth < DEEPEST then
      item = read(tvb, node.stop, stop, depth + 1)
      node.items[#node.items + 1] = item
    else
      item = read_head(tvb, node.stop, stop)
      pending = pending + (item and item.count or 0)
    end
    if not item then return nil end
    node.stop, pending = item.stop, pending - 1
  end
  return node
end

local function entry(map, key)
  for index = 1, #map.items, 2 do
    if map.items[index].value == key then return map.items[index + 1] end
  end
end

local function shape_of(node)
  local shape = node.kind == "map" and entry(node, "format") and entry(node, "shape")
  return shape and shape.kind == "list" and shape
end

-- Return the least and the most bytes of a custom array's blocks, as in @180..204B.
local function span_of(lengths)
  local least, most
  for _, item in ipairs(lengths and lengths.kind == "list" and lengths.items or {}) do
    if item.kind ~= "uint64" then return "" end
    least = least and least < item.value and least or item.value
    most = most and most > item.value and most or item.value
  end
  return least and ("@%s..%sB"):format(tostring(least), tostring(most)) or ""
end

-- Return a value in one line, and an array as in complex64[4x2x7].
local function brief(node, separator)
  local shape = shape_of(node)
  if shape then
    local widths = entry(node, "widths")
    local suffix = widths and "@" .. brief(widths) or span_of(entry(node, "lengths"))
    return brief(entry(node, "format")) .. brief(shape, "x") .. suffix
  elseif node.kind ~= "list" and node.kind ~= "map" then
    return printable(tostring(node.value))
  end
  local words = { node.count > #node.items and "..." or nil }
  for index, item in ipairs(node.items) do
    local gap = node.kind == "map" and index % 2 == 0 and "=" or separator or ","
    words[index] = (index > 1 and gap or "") .. brief(item)
  end
  return (node.kind == "map" and "{%s}" or "[%s]"):format(table.concat(words))
end

-- The tree

local function range_of(tvb, node)
  return tvb(node.offset, node.stop - node.offset)
end

-- Return a value in an extension field's type, or nil if that cannot hold it.
local function converted(node, kind)
  if kind == "string" then
    return node.kind ~= "nil" and brief(node) or nil
  elseif kind == node.kind then
    return node.value
  elseif kind == "double" and (node.kind == "uint64" or node.kind == "int64") then
    return node.value:tonumber()
  elseif kind == "int64" and node.kind == "uint64" and node.value:higher() < 2 ^ 31 then
    return Int64.new(node.value)
  end
end

local function add_other(tree, range, name, node)
  local item = tree:add(other, range, name .. "=" .. brief(node))
  local extension = extension_fields["ext." .. name]
  local value = extension and converted(node, extension.kind)
  if value ~= nil then item:add(extension.field, range, value) end
end

local function add_header_value(tree, tvb, name, node)
  local range, known = range_of(tvb, node), header_fields[name]
  local kind = known and known.kind
  if node.kind == "map" and #node.items > 0 then
    local text = name .. "=" .. cut(brief(node), LONGEST_BRIEF)
    local branch = shape_of(node) and tree:add(array, range, text) or tree:add(range, text)
    for index = 1, #node.items, 2 do
      local inner = cut(name .. "." .. brief(node.items[index]), LONGEST_NAME)
      add_header_value(branch, tvb, inner, node.items[index + 1])
    end
  elseif node.kind == "list" and #node.items > 0 then
    local branch = tree:add(range, name .. "=" .. cut(brief(node), LONGEST_BRIEF))
    for _, item in ipairs(node.items) do add_header_value(branch, tvb, name, item) end
  elseif node.kind == "list" and node.count == 0 then
    tree:add(range, name .. "=[]")
  elseif kind == "double" and node.kind == "uint64" then
    tree:add(known.field, range, node.value:tonumber())
  elseif kind == node.kind then
    tree:add(known.field, range, kind == "string" and printable(node.value) or node.value)
  else
    add_other(tree, range, name, node)
  end
end

-- Return the header's fields as words for the Info column.
local function add_header(tree, tvb, header, message_type)
  local branch, words = tree:add(range_of(tvb, header), "Header"), {}
  for index = 1, #header.items, 2 do
    local name, node = cut(brief(header.items[index]), LONGEST_NAME), header.items[index + 1]
    if name ~= "type" or node.value ~= message_type then
      add_header_value(branch, tvb, name, node)
      if not NOT_IN_INFO[name] then
        words[#words + 1] = name .. "=" .. cut(brief(node), LONGEST_BRIEF)
      end
    end
  end
  return cut(table.concat(words, " "), LONGEST_INFO)
end

-- Return the preamble's values by name: of a list, the first.
local function add_preamble(tree, tvb, preamble)
  local values = {}
  for index, row in ipairs(PREAMBLE) do
    local name, part = row[1], preamble.items[index]
    for _, node in ipairs(part.kind == "list" and part.items or { part }) do
      if node.kind == row[2] then
        tree:add(preamble_fields[name].field, range_of(tvb, node), node.value):set_generated()
        values[name] = values[name] or node.value
      end
    end
  end
  return values
end

function cellfree.dissector(tvb, pinfo, root)
  local stored = tvb:len()
  if stored < #SIGNATURE or tvb:raw(0, #SIGNATURE) ~= SIGNATURE then return 0 end
  local preamble = read(tvb, #SIGNATURE, stored, 0)
  if not preamble or #preamble.items ~= #PREAMBLE then return 0 end

  local tree = root:add(cellfree, tvb(0, stored))
  local facts = add_preamble(tree, tvb, preamble)
  local info = { facts.type }
  if facts.invalid then
    tree:add_proto_expert_info(invalid, facts.invalid)
    info[#info + 1] = "[" .. facts.invalid .. "]"
  end
  if facts.note then
    tree:add_proto_expert_info(noted, facts.note)
    info[#info + 1] = "[" .. facts.note .. "]"
  end

  local header_bytes = facts.frame_bytes and facts.frame_bytes:tonumber() or 0
  local header_stop = math.min(preamble.stop + header_bytes, stored)
  local header = read(tvb, preamble.stop, header_stop, 0)
  if header and header.kind == "map" then
    local words = add_header(tree, tvb, header, facts.type)
    info[#info + 1] = words ~= "" and words or nil
  end
  if header_stop < stored then tree:add(payload, tvb(header_stop, stored - header_stop)) end

  pinfo.cols.protocol = "cellfree"
  -- Wireshark writes any address over these columns. The link layer's are empty, as there is none.
  pinfo.src, pinfo.dst = pinfo.dl_src, pinfo.dl_dst
  pinfo.cols.src, pinfo.cols.dst = facts.src, facts.dst
  pinfo.cols.info = table.concat(info, " ")
  return stored
end

DissectorTable.get("ip.proto"):add($ip_protocol, cellfree)
