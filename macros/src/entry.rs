//! Turns an async function into one that starts a runtime.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::visit_mut::VisitMut;
use syn::{Error, ItemFn, Result, ReturnType, Type, parse_quote};

use crate::arguments::Arguments;
use crate::mentions::mentions;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Entry {
    Main,
    Test,
}

pub(crate) fn expand(entry: Entry, arguments: TokenStream, item: TokenStream) -> TokenStream {
    let Ok(mut function) = syn::parse2::<ItemFn>(item.clone()) else {
        // The function may be half typed. Emitting it unchanged lets the compiler point at the real
        // mistake.
        let error = Error::new(proc_macro2::Span::call_site(), "this goes on an `async fn`");
        return TokenStream::from_iter([error.into_compile_error(), item]);
    };
    match wrap(entry, arguments, &function) {
        Ok(body) => function.block = parse_quote!({ #body }),
        // The error replaces the body, so that it does not cause follow-up errors.
        Err(error) => {
            let error = error.into_compile_error();
            function.block = parse_quote!({ #error });
            function.sig.inputs.clear();
            function.sig.asyncness = None;
            function.attrs.retain(|attribute| !attribute.path().is_ident("test"));
            return function.into_token_stream();
        }
    }
    function.sig.asyncness = None;
    // Tests and `main` may run many times, on other threads. So each run's output is reported by that
    // run, and the function does not return it.
    if entry == Entry::Test {
        function.attrs.push(parse_quote!(#[::core::prelude::v1::test]));
        function.sig.output = ReturnType::Default;
    } else if function.sig.ident == "main" {
        function.sig.output = parse_quote!(-> ::std::process::ExitCode);
    }
    function.into_token_stream()
}

/// Returns the new body of `function`.
fn wrap(entry: Entry, arguments: TokenStream, function: &ItemFn) -> Result<TokenStream> {
    check(entry, function)?;
    let arguments: Arguments = syn::parse2(arguments)?;
    let root = arguments.root()?;
    let calls = arguments.calls(&root)?;
    let name = &function.sig.ident;
    let output = output(&function.sig.output);
    let error = match &function.sig.output {
        ReturnType::Type(_, declared)
            if declared.to_token_stream().to_string() == output.to_token_stream().to_string() =>
        {
            quote!(|output| {
                #[allow(unused_imports)]
                use #root::__private::{Returned, ReturnedOther as _, ReturnedResult as _};
                (&Returned(output)).error()
            })
        }
        _ => quote!(|_| ::core::option::Option::None),
    };
    let block = &function.block;
    let mentions = mentions(block.to_token_stream());
    // The span makes the function's name the spawn site of the main task.
    let start = match entry {
        Entry::Main => quote_spanned!(name.span()=> #root::__private::Entry::main()),
        Entry::Test => quote_spanned! {name.span()=>
            #root::__private::Entry::test(::core::concat!(::core::module_path!(), "::", ::core::stringify!(#name)), #mentions)
        },
    };
    let run = match (entry, arguments.repeating()) {
        (Entry::Test, _) => {
            quote_spanned!(name.span()=> run_test::<#output, _>(|| async move #block, #error))
        }
        _ if name == "main" => {
            quote_spanned!(name.span()=> run_main::<#output, _>(|| async move #block, #error))
        }
        (_, Some((name, value))) if name == "seeds" => {
            return Err(Error::new_spanned(value, "only `main` and tests can run with many seeds"));
        }
        (_, Some((name, _))) => {
            return Err(Error::new_spanned(
                name,
                format!("only `main` and tests can have `{name}`"),
            ));
        }
        _ if let Some(isolated) = arguments.get("isolated") => {
            return Err(Error::new_spanned(isolated, "only `main` and tests can be isolated"));
        }
        _ if let Some(strict) = arguments.get("strict") => {
            return Err(Error::new_spanned(strict, "only `main` and tests can be strict"));
        }
        (_, None) => quote_spanned!(name.span()=> run_once::<#output>(async move #block)),
    };
    let counted = (entry == Entry::Test).then(|| quote!(#root::__count_test!();));
    let has_setup = mentions.split(' ').any(|path| path == "search::end_setup");
    let setup = has_setup.then(|| quote!(.shared_setup()));
    Ok(quote!(#counted #start #calls #setup.#run))
}

fn check(entry: Entry, function: &ItemFn) -> Result<()> {
    let signature = &function.sig;
    if signature.asyncness.is_none() {
        return Err(Error::new_spanned(signature.fn_token, "write `async fn` here"));
    }
    if !signature.inputs.is_empty() && (entry == Entry::Test || signature.ident == "main") {
        return Err(Error::new_spanned(&signature.inputs, "this function cannot take arguments"));
    }
    match function.attrs.iter().find(|attribute| attribute.path().is_ident("test")) {
        Some(second) if entry == Entry::Test => {
            Err(Error::new_spanned(second, "#[sim::test] makes this a test already"))
        }
        _ => Ok(()),
    }
}

/// Returns the declared return type, with `_` for the parts that a type argument cannot name. A `?`
/// in the body needs this type for inference.
fn output(declared: &ReturnType) -> Type {
    struct Nameable;

    impl VisitMut for Nameable {
        fn visit_type_mut(&mut self, part: &mut Type) {
            if matches!(part, Type::ImplTrait(_) | Type::Never(_)) {
                *part = parse_quote!(_);
            }
            syn::visit_mut::visit_type_mut(self, part);
        }
    }

    let ReturnType::Type(_, output) = declared else { return parse_quote!(()) };
    let mut output = (**output).clone();
    Nameable.visit_type_mut(&mut output);
    output
}
