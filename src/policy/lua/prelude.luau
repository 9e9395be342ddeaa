-- Runs once in each VM, and returns all of the standard library that a script gets.
-- The time limit is checked between steps, so no single step may be able to run for long.
local caught: (unknown) -> () = ...
local error, pcall, type, sort = error, pcall, type, table.sort

-- A search can cost the length of the text times that of the pattern, in one step.
local MOST_COMPARISONS = 2 ^ 26
for _, name in { "find", "gmatch", "gsub", "match", "split" } do
	local search = string[name]
	string[name] = function(text: unknown, pattern: unknown, ...: unknown): ...unknown
		if type(text) == "string" and type(pattern) == "string" and #text * #pattern > MOST_COMPARISONS then
			error("the text and the pattern are too long to search", 2)
		end
		return search(text, pattern, ...)
	end
end

-- With a comparison written in Lua, each one is a step.
function table.sort(list: { any }, before: ((any, any) -> boolean)?)
	sort(list, function(a: any, b: any): boolean
		return if before then before(a, b) else a < b
	end)
end

-- The first three can loop without a step; the seed would outlive the call.
table.move, table.foreach, table.foreachi, math.randomseed = nil, nil, nil, nil

local function report(ok: boolean, ...: unknown): (boolean, ...unknown)
	if not ok then
		caught((...))
	end
	return ok, ...
end

return {
	assert = assert,
	error = error,
	getmetatable = getmetatable,
	ipairs = ipairs,
	next = next,
	pairs = pairs,
	pcall = function(...: any): (boolean, ...unknown)
		return report(pcall(...))
	end,
	rawequal = rawequal,
	rawget = rawget,
	rawlen = rawlen,
	rawset = rawset,
	select = select,
	setmetatable = setmetatable,
	tonumber = tonumber,
	tostring = tostring,
	type = type,
	unpack = unpack,

	bit32 = bit32,
	math = math,
	string = string,
	table = table,
	utf8 = utf8,
}
