use std::sync::Arc;

use arrow::array::*;
use arrow::buffer::NullBuffer;
use arrow::compute::cast;
use arrow::datatypes::*;
use arrow::util::display::{ArrayFormatter, FormatOptions};

use super::{RowEncoder, decode_columns};

fn rows_of(encoder: &RowEncoder, count: usize) -> Vec<Vec<u8>> {
    let mut rows = vec![Vec::new(); count];
    for (row, bytes) in rows.iter_mut().enumerate() {
        encoder.write(row, bytes);
    }
    rows
}

fn encoded(column: &ArrayRef) -> Vec<Vec<u8>> {
    rows_of(&RowEncoder::new(std::slice::from_ref(column)).unwrap(), column.len())
}

fn decoded(data_type: &DataType, rows: &[Vec<u8>]) -> tidemill_common::Result<ArrayRef> {
    let mut rows: Vec<&[u8]> = rows.iter().map(Vec::as_slice).collect();
    let columns = decode_columns(&[Arc::new(Field::new("", data_type.clone(), true))], &mut rows)?;
    assert!(rows.iter().all(|rest| rest.is_empty()));
    Ok(Arc::clone(&columns[0]))
}

/// Arrow's own comparison looks at the values of a union that a NULL struct hides.
fn shown(column: &ArrayRef) -> Vec<String> {
    let formatter = ArrayFormatter::try_new(column, &FormatOptions::new().with_null("NULL")).unwrap();
    (0..column.len()).map(|row| formatter.value(row).to_string()).collect()
}

fn awkward_columns() -> Vec<ArrayRef> {
    let integers: ArrayRef = Arc::new(Int64Array::from(vec![Some(0), None, Some(-1), Some(100), Some(-100)]));
    let texts: ArrayRef =
        Arc::new(StringArray::from(vec![Some(""), Some("\0"), None, Some(&"é".repeat(100)[..]), Some("a")]));
    let lists: ArrayRef = Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>([
        Some(vec![Some(1), None]),
        None,
        Some(vec![None, None]),
        Some(vec![Some(i32::MIN), Some(0)]),
        Some(vec![Some(2), Some(3)]),
    ]));
    let mut maps = MapBuilder::new(None, StringBuilder::new(), Int64Builder::new());
    for entries in [1, 0, 2, 0, 1] {
        for key in 0..entries {
            maps.keys().append_value(key.to_string());
            maps.values().append_option((key == 1).then_some(7));
        }
        maps.append(entries != 2).unwrap();
    }
    let fields = |columns: &[ArrayRef]| -> Vec<Field> {
        columns.iter().enumerate().map(|(at, of)| Field::new(at.to_string(), of.data_type().clone(), true)).collect()
    };
    let variants = vec![integers.clone(), texts.clone()];
    let union_fields = UnionFields::try_new([3, 5], fields(&variants)).unwrap();
    let union = |offsets: Option<Vec<i32>>| -> ArrayRef {
        let type_ids = vec![3, 3, 5, 5, 3].into();
        Arc::new(
            UnionArray::try_new(union_fields.clone(), type_ids, offsets.map(Into::into), variants.clone()).unwrap(),
        )
    };
    let members = vec![texts.clone(), lists.clone(), union(None)];
    let present = NullBuffer::from(vec![true, true, false, true, true]);
    let item = Arc::new(Field::new_list_field(DataType::Int32, true));

    let mut columns: Vec<ArrayRef> = vec![
        Arc::new(NullArray::new(5)),
        Arc::new(Int64Array::from(vec![i64::MIN, i64::MAX, 255, 256, -256, -257])),
        Arc::new(UInt64Array::from(vec![0, u64::MAX, 1 << 63])),
        Arc::new(UInt8Array::from(vec![0, 255])),
        Arc::new(Decimal128Array::from(vec![i128::MIN, i128::MAX, 1 << 64, -(1 << 64), 5])),
        Arc::new(Float64Array::from(vec![0.0, -0.0, f64::NAN, f64::NEG_INFINITY])),
        Arc::new(IntervalMonthDayNanoArray::from(vec![None, Some(IntervalMonthDayNano::new(1, -2, 3))])),
        Arc::new(FixedSizeBinaryArray::try_from_sparse_iter_with_size([None, Some(b"ab")].into_iter(), 2).unwrap()),
        Arc::new(StructArray::new(fields(&members).into(), members, Some(present))),
        Arc::new(maps.finish()),
        union(None),
        union(Some(vec![0, 1, 2, 3, 4])),
    ];
    let casts = [
        (&integers, DataType::Boolean),
        (&integers, DataType::Int8),
        (&integers, DataType::Int16),
        (&integers, DataType::UInt32),
        (&integers, DataType::Date32),
        (&integers, DataType::Float16),
        (&integers, DataType::Float32),
        (&integers, DataType::Decimal256(50, 3)),
        (&integers, DataType::Timestamp(TimeUnit::Microsecond, Some("Europe/Zurich".into()))),
        (&texts, DataType::Utf8),
        (&texts, DataType::Utf8View),
        (&texts, DataType::LargeBinary),
        (&texts, DataType::Dictionary(Box::new(DataType::Int32), Box::new(DataType::Utf8))),
        (&lists, DataType::List(item.clone())),
        (&lists, DataType::LargeList(item.clone())),
        (&lists, DataType::ListView(item.clone())),
        (&lists, DataType::FixedSizeList(item, 2)),
    ];
    columns.extend(casts.map(|(column, to)| cast(column, &to).unwrap()));
    columns
}

#[test]
fn every_type_comes_back_whole_and_sliced() {
    for whole in awkward_columns() {
        for column in [whole.slice(1, whole.len() - 1), whole.slice(0, 0), whole] {
            let rows = encoded(&column);
            let back = decoded(column.data_type(), &rows).unwrap();
            assert_eq!((back.data_type(), shown(&back)), (column.data_type(), shown(&column)));
            assert_eq!(encoded(&back), rows);
        }
    }
}

#[test]
fn a_row_that_is_cut_short_is_an_error() {
    for column in awkward_columns() {
        for row in encoded(&column) {
            assert!(decoded(column.data_type(), &[row[..row.len() - 1].to_vec()]).is_err(), "{column:?}");
        }
    }
}

#[test]
fn integers_sort_as_their_bytes_whatever_their_width() {
    let mut values: Vec<i128> = (0..127).flat_map(|bit| [-1, 0, 1].map(|near| (1 << bit) + near)).collect();
    values.extend(values.clone().into_iter().map(|value| -value));
    values.sort_unstable();
    assert!(encoded(&(Arc::new(Decimal128Array::from(values)) as ArrayRef)).is_sorted());

    let narrow: ArrayRef = Arc::new(Int16Array::from(vec![-300, 0, 300]));
    assert_eq!(encoded(&narrow), encoded(&cast(&narrow, &DataType::Decimal128(20, 0)).unwrap()));
}

#[test]
fn the_stored_bytes_never_change() {
    let columns: [ArrayRef; 6] = [
        Arc::new(Int64Array::from(vec![258])),
        Arc::new(Int32Array::from(vec![-2])),
        Arc::new(BooleanArray::from(vec![None])),
        Arc::new(Float32Array::from(vec![-0.0])),
        Arc::new(StringViewArray::from(vec!["hi"])),
        Arc::new(ListArray::from_iter_primitive::<Int8Type, _, _>([Some([Some(0), None])])),
    ];
    let with_zero = |last| [0x42, 1, 2, 0x3e, 0xfe, 0, 1, 0, 0, 0, last, 2, 2, b'h', b'i', 2, 4, 1, 0x40, 1, 0];
    assert_eq!(rows_of(&RowEncoder::new(&columns).unwrap(), 1), [with_zero(0x80)]);
    assert_eq!(rows_of(&RowEncoder::for_keys(&columns).unwrap(), 1), [with_zero(0)]);
}
