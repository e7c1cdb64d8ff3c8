//! Scalar functions of our own. Plans call them, and no statement can name them.

use std::fmt::Write;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{ScalarValue, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility,
};

/// So many parts of its arguments show in the name of a call.
const NAMED_PARTS: usize = 8;

/// A function that takes its arguments in the types that they have.
#[derive(Debug)]
pub struct Function {
    /// It tells the function from all others, on a cluster too.
    pub name: &'static str,
    /// The type of the result, given the arguments.
    pub returns: fn(&[FieldRef]) -> DataType,
    /// Is given the arguments, and the type of the result.
    pub body: fn(&[ColumnarValue], &DataType) -> Result<ColumnarValue>,
}

impl Function {
    /// The function as DataFusion takes it.
    pub fn udf(&'static self) -> ScalarUDF {
        Udf(self, Signature::variadic_any(Volatility::Immutable), false).into()
    }

    /// The same for one that may give NULL although no argument is.
    pub fn partial_udf(&'static self) -> ScalarUDF {
        Udf(self, Signature::variadic_any(Volatility::Immutable), true).into()
    }

    /// An expression that calls the function.
    pub fn call(&'static self, arguments: impl IntoIterator<Item = Expr>) -> Expr {
        self.udf().call(arguments.into_iter().collect())
    }

    /// The arguments of `expr`, if it is a call of this function.
    pub fn arguments<'a>(&self, expr: &'a Expr) -> Option<&'a [Expr]> {
        match expr {
            Expr::ScalarFunction(call) if call.name() == self.name => Some(&call.args),
            _ => None,
        }
    }
}

/// For [`Function::returns`], where the result has the type of the first argument.
pub fn type_of_first(arguments: &[FieldRef]) -> DataType {
    arguments[0].data_type().clone()
}

/// Applies `body` to the arguments as columns of one length. Constants give a constant.
pub fn on_columns(
    arguments: &[ColumnarValue],
    body: impl FnOnce(&[ArrayRef]) -> Result<ArrayRef>,
) -> Result<ColumnarValue> {
    shaped_like(arguments, body(&ColumnarValue::values_to_arrays(arguments)?)?)
}

/// `result` as a constant, if all the arguments are.
pub fn shaped_like(arguments: &[ColumnarValue], result: ArrayRef) -> Result<ColumnarValue> {
    if arguments.iter().all(|argument| matches!(argument, ColumnarValue::Scalar(_))) {
        return Ok(ScalarValue::try_from_array(&result, 0)?.into());
    }
    Ok(result.into())
}

/// The last part tells whether any result may be NULL.
#[derive(Debug)]
struct Udf(&'static Function, Signature, bool);

impl PartialEq for Udf {
    fn eq(&self, other: &Self) -> bool {
        self.0.name == other.0.name
    }
}

impl Eq for Udf {}

impl std::hash::Hash for Udf {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.0.name.hash(state);
    }
}

impl ScalarUDFImpl for Udf {
    fn name(&self) -> &str {
        self.0.name
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    /// DataFusion asks for this name whenever it asks for a type, so writing all arguments out would take
    /// ever longer in a nest of calls. Their first parts tell the calls of one operator apart.
    fn schema_name(&self, arguments: &[Expr]) -> Result<String> {
        let (mut name, mut room) = (self.0.name.to_owned(), NAMED_PARTS);
        for argument in arguments {
            argument.apply(|part| {
                match part {
                    Expr::Column(_) | Expr::Literal(..) => write!(name, " {part}")?,
                    Expr::BinaryExpr(binary) => write!(name, " {}", binary.op)?,
                    Expr::ScalarFunction(call) => write!(name, " {}", call.name())?,
                    _ => {}
                }
                room = room.saturating_sub(1);
                Ok(if room == 0 { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
            })?;
        }
        Ok(name)
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("the type of {} comes with its field", self.0.name)
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs) -> Result<FieldRef> {
        let is_nullable = self.2 || call.arg_fields.iter().any(|field| field.is_nullable());
        Ok(Field::new(self.0.name, (self.0.returns)(call.arg_fields), is_nullable).into())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        // The optimiser tries a filter out on a column of untyped NULLs, and leaves it alone if that fails.
        if call.args.iter().any(|argument| argument.data_type() == DataType::Null) {
            return internal_err!("{} takes no untyped NULL", self.0.name);
        }
        (self.0.body)(&call.args, call.return_type())
    }
}
