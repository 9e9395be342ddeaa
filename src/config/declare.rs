//! One declaration of each key gives its field, its default, its reader and its documentation.

/// Declares a table. A default is written as it would be in the file; without one, it is empty.
macro_rules! table {
    (
        $(#[doc = $about:literal])+
        pub struct $name:ident {
            $($(#[doc = $doc:literal])+ pub $key:ident: $kind:ty $(= $default:tt)?,)+
        }
        $(includes { pub $part:ident: $part_kind:ty, })?
        $(derives { $($(#[doc = $derived_doc:literal])+ pub $derived:ident: $derived_kind:ty,)+ })?
    ) => {
        $(#[doc = $about])+
        #[derive(Clone, Debug)]
        pub struct $name {
            $($(#[doc = $doc])+ pub $key: $kind,)+
            $(pub $part: $part_kind,)?
            $($($(#[doc = $derived_doc])+ pub $derived: $derived_kind,)+)?
        }
    };
}

/// Declares a choice among fixed words.
macro_rules! words {
    (
        $(#[doc = $about:literal])*
        pub enum $name:ident { $($(#[$meta:meta])* $variant:ident = $word:literal,)+ }
    ) => {
        $(#[doc = $about])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        pub enum $name {
            $($(#[$meta])* $variant,)+
        }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)+
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(self.as_str())
            }
        }
    };
}
