//! Claims and requests as Lua values. What is large is converted only when a script reads it.

use std::collections::HashSet;

use http::{HeaderMap, header};
use mlua::{BorrowedStr, Function, Lua, Scope, Table, Value};
use serde_json::Value as Json;

use super::Request;
use super::call::{self, Stop};
use crate::json::Object;
use crate::policy::reading::folded;

/// Holds the metatables that decide what reading an absent key means.
pub(super) struct Converter {
    any_case: Table,
    exact_case: Table,
}

impl Converter {
    pub fn new(lua: &Lua) -> mlua::Result<Self> {
        let any_case = |_: &Lua, (headers, name): (Table, BorrowedStr)| {
            headers.raw_get::<Value>(name.to_ascii_lowercase())
        };
        let exact_case = |_: &Lua, (object, key): (Table, Value)| refuse_lookalike(&object, &key);
        Ok(Self {
            any_case: on_absent_key(lua, lua.create_function(any_case)?)?,
            exact_case: on_absent_key(lua, lua.create_function(exact_case)?)?,
        })
    }

    pub fn request<'scope>(
        &'scope self,
        lua: &Lua,
        scope: &'scope Scope<'scope, '_>,
        request: &'scope Request<'_>,
    ) -> mlua::Result<Table> {
        let read = scope.create_function(|lua, (table, field): (Table, BorrowedStr)| {
            let value = match &*field {
                "method" => lua.pack(request.method)?,
                "path" => lua.pack(request.path)?,
                "rpc_method" => lua.pack(request.rpc_method)?,
                "tool" => lua.pack(request.tool)?,
                "headers" => Value::Table(self.headers(lua, request.headers)?),
                "arguments" => match request.arguments {
                    Some(arguments) => json(lua, arguments, Some(&self.exact_case))?,
                    None => Value::Nil,
                },
                other => return Err(mlua::Error::runtime(format!("request has no `{other}`"))),
            };
            table.raw_set(field, &value)?;
            Ok(value)
        })?;
        let table = lua.create_table_with_capacity(0, 4)?;
        table.set_metatable(Some(lua.create_table_from([("__index", read)])?))?;
        Ok(table)
    }

    /// Without the credentials, which a script's message could carry into the log.
    fn headers(&self, lua: &Lua, headers: &HeaderMap) -> mlua::Result<Table> {
        let secret = [
            header::AUTHORIZATION,
            header::PROXY_AUTHORIZATION,
            header::COOKIE,
        ];
        let table = lua.create_table_with_capacity(0, headers.keys_len())?;
        for name in headers.keys().filter(|name| !secret.contains(name)) {
            let lines: Vec<_> = headers.get_all(name).iter().map(AsRef::as_ref).collect();
            table.raw_set(
                name.as_str(),
                lua.create_string(lines.join(b", ".as_slice()))?,
            )?;
        }
        table.set_metatable(Some(self.any_case.clone()))?;
        Ok(table)
    }
}

pub(super) fn claim(lua: &Lua, value: &Json) -> mlua::Result<Value> {
    json(lua, value, None)
}

/// With `exact_case`, keys that differ only in case refuse: some backends read them as one.
fn json(lua: &Lua, value: &Json, exact_case: Option<&Table>) -> mlua::Result<Value> {
    Ok(match value {
        Json::Null => Value::Nil,
        Json::Bool(flag) => Value::Boolean(*flag),
        Json::Number(number) => number.as_f64().map_or(Value::Nil, Value::Number),
        Json::String(text) => Value::String(lua.create_string(text)?),
        Json::Array(items) => {
            let table = lua.create_table_with_capacity(items.len(), 0)?;
            for item in items {
                call::step()?;
                // A nil would end `ipairs` early, and hide the rest from the script.
                let item = json(lua, item, exact_case)?;
                table.raw_push(if item.is_nil() { Value::NULL } else { item })?;
            }
            Value::Table(table)
        }
        Json::Object(object) => Value::Table(members(lua, object, exact_case)?),
    })
}

fn members(lua: &Lua, object: &Object, exact_case: Option<&Table>) -> mlua::Result<Table> {
    let table = lua.create_table_with_capacity(0, object.len())?;
    let mut seen = HashSet::new();
    for (key, member) in object {
        call::step()?;
        if exact_case.is_some() && object.len() > 1 && !seen.insert(folded(key.into())) {
            refuse_case_of(key)?;
        }
        table.raw_set(key.as_str(), json(lua, member, exact_case)?)?;
    }
    table.set_metatable(exact_case.cloned())?;
    Ok(table)
}

fn refuse_lookalike(object: &Table, absent: &Value) -> mlua::Result<()> {
    let Some(absent) = absent.as_string().map(mlua::LuaString::to_string_lossy) else {
        return Ok(());
    };
    let wanted = folded(absent.as_str().into());
    object.for_each(|key: Value, _: Value| match key {
        Value::String(key) if folded(key.to_string_lossy().into()) == wanted => {
            refuse_case_of(&absent)
        }
        _ => call::step(),
    })
}

fn refuse_case_of(key: &str) -> mlua::Result<()> {
    call::stop(Stop::Rejected(format!(
        "an argument differs from `{key}` only in letter case"
    )))
}

fn on_absent_key(lua: &Lua, read: Function) -> mlua::Result<Table> {
    let metatable = lua.create_table_from([("__index", read)])?;
    metatable.set_readonly(true);
    Ok(metatable)
}
